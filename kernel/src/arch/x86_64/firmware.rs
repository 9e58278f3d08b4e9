//! What the kernel learns from the ACPI tables (ACPI 6.5, section 5.2).
//!
//! The `acpi` crate trusts lengths and addresses, so each is checked before the crate sees it.

use core::ptr::NonNull;

use acpi::address::{AddressSpace, GenericAddress};
use acpi::fadt::Fadt;
use acpi::hpet::HpetTable;
use acpi::madt::Madt;
use acpi::rsdp::Rsdp;
use acpi::sdt::SdtHeader;
use acpi::{AcpiHandler, AcpiTable, AcpiTables, PhysicalMapping};
use pawl_madt::Topology;
use spin::Once;

use super::paging;
use crate::boot::refuse;
use crate::mm::Access;
use crate::sync::SpinLock;

pub const RSDP_SIZE: usize = size_of::<Rsdp>();
const HEADER: usize = size_of::<SdtHeader>();
const MAX_TABLE: usize = 4 << 20;
const BIOS_AREA: u64 = 0xe_0000;
/// The FADT of ACPI 1.0.
const SHORTEST_FADT: usize = 116;

pub struct Firmware {
    pub topology: Topology,
    pub hpet: Option<u64>,
    pub fadt: Option<Fadt>,
    /// The values for PM1a and PM1b that switch the machine off.
    pub soft_off: Option<[u8; 2]>,
}

static FIRMWARE: Once<Firmware> = Once::new();
/// The revision of ACPI, and the address of the RSDT or XSDT.
static ROOT: SpinLock<Option<(u8, u64)>> = SpinLock::new(None);

pub fn get() -> &'static Firmware {
    FIRMWARE.get().expect("the tables are read at boot")
}

/// Takes note of `bytes` if they are an RSDP, and of a later revision than any before.
pub fn offer_rsdp(bytes: &[u8]) {
    let mut padded = [0; RSDP_SIZE];
    padded.iter_mut().zip(bytes).for_each(|(to, from)| *to = *from);
    // SAFETY: an RSDP is packed, and any bytes make one.
    let rsdp = unsafe { core::mem::transmute::<[u8; RSDP_SIZE], Rsdp>(padded) };
    let revision = rsdp.revision();
    if (revision == 0 || rsdp.length() as usize == RSDP_SIZE) && rsdp.validate().is_ok() {
        let address = if revision == 0 { rsdp.rsdt_address().into() } else { rsdp.xsdt_address() };
        let mut root = ROOT.lock_irq();
        *root = root.max(Some((revision, address)));
    }
}

fn physical_bytes(address: u64, length: usize) -> Option<&'static [u8]> {
    let start =
        paging::map_physical(address, length, Access { writable: false, ..Access::KERNEL_DATA })
            .ok()?;
    // SAFETY: it stays mapped, and the firmware has finished writing its tables.
    Some(unsafe { core::slice::from_raw_parts(start, length) })
}

/// The table at `address`, if its length is believable.
fn table_bytes(address: u64) -> Option<&'static [u8]> {
    let length = u32::from_le_bytes(*physical_bytes(address, HEADER)?[4..].first_chunk()?) as usize;
    physical_bytes(address, Some(length).filter(|length| (HEADER..=MAX_TABLE).contains(length))?)
}

/// Shows the crate only tables with a believable length, and an empty header in place of others.
#[derive(Clone)]
struct Tables;

impl AcpiHandler for Tables {
    unsafe fn map_physical_region<T>(
        &self,
        address: usize,
        size: usize,
    ) -> PhysicalMapping<Self, T> {
        static NO_TABLE: [u8; HEADER] = [0; HEADER];
        let whole = |_| physical_bytes(address as u64, size.max(size_of::<T>()));
        let bytes = table_bytes(address as u64).and_then(whole).unwrap_or(&NO_TABLE);
        // SAFETY: the bytes cover a `T`. The crate asks for more than a header only after a valid one.
        unsafe { PhysicalMapping::new(address, NonNull::from(bytes).cast(), size, size, Self) }
    }

    fn unmap_physical_region<T>(_: &PhysicalMapping<Self, T>) {}
}

fn find<T: AcpiTable>(tables: &AcpiTables<Tables>) -> Option<&'static [u8]> {
    table_bytes(tables.find_table::<T>().ok()?.physical_start() as u64)
}

/// Reads the tables, or refuses to boot if they do not tell the CPUs.
pub fn read() -> &'static Firmware {
    if ROOT.lock_irq().is_none() {
        let area = physical_bytes(BIOS_AREA, 0x2_0000).unwrap_or_default();
        area.windows(RSDP_SIZE).step_by(16).for_each(offer_rsdp);
    }
    let root = *ROOT.lock_irq();
    let open = |(revision, address)| {
        // SAFETY: the handler checks the address.
        unsafe { AcpiTables::from_rsdt(Tables, revision, address as usize) }.ok()
    };
    let Some(tables) = root.and_then(open) else {
        refuse(format_args!("the firmware gives no valid ACPI tables"));
    };
    let topology = match find::<Madt>(&tables).map(pawl_madt::parse) {
        Some(Ok(topology)) => topology,
        Some(Err(error)) => refuse(format_args!("the firmware's MADT is malformed: {error}")),
        None => refuse(format_args!("the firmware gives no valid MADT")),
    };
    topology.warnings.iter().for_each(|warning| log::warn!("MADT: {warning}"));
    let fadt = find::<Fadt>(&tables).and_then(read_fadt);
    let dsdt = fadt.and_then(|fadt| table_bytes(fadt.dsdt_address().ok()? as u64));
    let hpet = find::<HpetTable>(&tables).and_then(hpet_address);
    FIRMWARE.call_once(|| Firmware { topology, hpet, fadt, soft_off: dsdt.and_then(soft_off) })
}

/// Fields beyond the table's length read as zero, which means absent.
fn read_fadt(bytes: &[u8]) -> Option<Fadt> {
    let mut padded = [0; size_of::<Fadt>()];
    padded.iter_mut().zip(bytes).for_each(|(to, from)| *to = *from);
    // SAFETY: a FADT is packed, and any bytes make one.
    (bytes.len() >= SHORTEST_FADT).then(|| unsafe { core::mem::transmute(padded) })
}

/// The crate's reader panics on an HPET that is not in memory space.
fn hpet_address(table: &[u8]) -> Option<u64> {
    let [0, _, _, _, address @ ..] = *table.get(40..)?.first_chunk::<12>()? else { return None };
    Some(u64::from_le_bytes(address))
}

/// Finds `Name (_S5, Package () { a, b, .. })` without interpreting the AML (ACPI 20.2).
fn soft_off(dsdt: &[u8]) -> Option<[u8; 2]> {
    const BYTE_PREFIX: u8 = 0x0a;
    let start = dsdt.windows(5).position(|name| name == b"_S5_\x12")? + 5;
    // The package's length, whose top bits tell its own, and the number of elements.
    let mut rest = dsdt.get(start + 2 + usize::from(dsdt.get(start)? >> 6)..)?.iter().copied();
    let mut element = || match rest.next()? {
        BYTE_PREFIX => rest.next(),
        constant => Some(constant).filter(|&constant| constant <= 1),
    };
    Some([element()?, element().unwrap_or(0)])
}

/// The port of a register, if it is one in I/O space.
pub fn port(register: Option<GenericAddress>) -> Option<u16> {
    let register = register.filter(|register| register.address_space == AddressSpace::SystemIo)?;
    register.address.try_into().ok().filter(|&port| port != 0)
}
