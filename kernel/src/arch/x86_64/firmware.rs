//! Gives `pawl-firmware` the ACPI tables to read, and keeps what it finds.

pub use pawl_firmware::Firmware;
use pawl_firmware::{Error, RSDP_SIZE, Root};
use spin::Once;

use crate::arch::paging;
use crate::base::Access;
use crate::boot::refuse;
use crate::sync::SpinLock;

/// Where a BIOS leaves the RSDP (ACPI 6.5, section 5.2.5.1).
const BIOS_AREA: u64 = 0xe_0000;

static FIRMWARE: Once<Firmware> = Once::new();
static ROOT: SpinLock<Option<Root>> = SpinLock::new(None);

pub fn get() -> &'static Firmware {
    FIRMWARE.get().expect("the tables are read at boot")
}

/// Takes note of `bytes` if they are an RSDP, and better than any before.
pub fn offer_rsdp(bytes: &[u8]) {
    let mut root = ROOT.lock_irq();
    *root = root.max(Root::from_rsdp(bytes));
}

fn physical_bytes(address: u64, length: usize) -> Option<&'static [u8]> {
    let start =
        paging::map_physical(address, length, Access { writable: false, ..Access::KERNEL_DATA })
            .ok()?;
    // SAFETY: it stays mapped, and the firmware has finished writing its tables.
    Some(unsafe { core::slice::from_raw_parts(start, length) })
}

/// Reads the tables, or refuses to boot if they do not tell the CPUs.
pub fn read() -> &'static Firmware {
    if ROOT.lock_irq().is_none() {
        let area = physical_bytes(BIOS_AREA, 0x2_0000).unwrap_or_default();
        area.windows(RSDP_SIZE).step_by(16).for_each(offer_rsdp);
    }
    let root = *ROOT.lock_irq();
    let firmware = root
        .ok_or(Error::NoTables)
        .and_then(|root| Firmware::read(root, physical_bytes))
        .unwrap_or_else(|error| refuse(format_args!("{error}")));
    firmware.topology.warnings.iter().for_each(|warning| log::warn!("MADT: {warning}"));
    firmware.wrong_checksums.iter().for_each(|table| log::warn!("{table}: the checksum is wrong"));
    FIRMWARE.call_once(|| firmware)
}
