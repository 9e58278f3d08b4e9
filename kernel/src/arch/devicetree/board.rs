//! The board around the CPUs, as its tree describes it.

use core::ops::Range;
use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::Plain;
use pawl_abi::board::{Device, DeviceInfo, Model};
use pawl_abi::syscall::PAGE_SIZE;
use pawl_devicetree::Board;
use pawl_sync::atomic::AtomicBool;
use spin::Once;

pub use super::console::try_write_console;
use super::lines::wiring;
pub use crate::arch::port::firmware::{power_off, reboot};
use crate::arch::port::mmu;
use crate::base::Location;

/// The configuration space of 32 buses. The `pci` service maps all that it is granted, and each
/// further bus would cost it 2 KiB of page tables.
const MAX_CONFIGURATION: u64 = 32 << 20;

static BOARD: Once<Board> = Once::new();

/// A debugger sets this and raises an interrupt that has no handler, as these boards have no NMI.
#[unsafe(export_name = "pawl_table_requested")]
static IS_TABLE_REQUESTED: AtomicBool = AtomicBool::new(false);

pub(super) fn init(board: Board) {
    BOARD.call_once(|| board);
}

pub fn get() -> &'static Board {
    BOARD.get().expect("the tree has been read")
}

#[cfg(target_arch = "aarch64")]
pub fn try_get() -> Option<&'static Board> {
    BOARD.get()
}

/// Where the device is, if the board has it.
pub fn find(device: Device) -> Option<Location> {
    let (board, mut info) = (get(), DeviceInfo::zeroed());
    let (model, registers, line) = match device {
        Device::Console | Device::Rtc => {
            let found = if device == Device::Rtc { &board.rtc } else { &board.console }.as_ref()?;
            info.register_shift = found.register_shift;
            (found.model, found.registers.clone(), found.line)
        }
        Device::Pci => {
            let pci = board.pci.as_ref()?;
            (info.window, info.window_on_bus) = (pci.window.start, pci.window_on_bus);
            info.window_size = pci.window.end - pci.window.start;
            let Range { start, end } = pci.configuration;
            (Model::Ecam, start..end.min(start.saturating_add(MAX_CONFIGURATION)), None)
        }
        _ => return None,
    };
    (info.model, info.offset) = (model as u8, (registers.start % PAGE_SIZE as u64) as u32);
    let pages = registers.start - u64::from(info.offset)..registers.end;
    Some(Location { memory: Some((pages, info)), wiring: line.map(wiring) })
}

/// Whether any of these physical addresses is one that no driver may have.
pub fn is_kernel_device(range: &Range<u64>) -> bool {
    let overlaps = |other: &Range<u64>| other.start < range.end && range.start < other.end;
    range.end > mmu::end_of_physical_addresses() || get().protected.iter().any(overlaps)
}

/// Only a PC's clock has such a register.
pub fn century_register() -> Option<u8> {
    None
}

/// Whether a debugger has asked for the table of threads.
pub fn is_table_requested() -> bool {
    IS_TABLE_REQUESTED.load(SeqCst)
}
