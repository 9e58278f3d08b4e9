//! The contract between the portable kernel and a port.
//!
//! A port is a folder here with a linker script, `kernel.ld`, and a module that defines the names
//! below, and those of `mmu` that `paging` uses. Each is documented where the x86-64 port defines it.
//! In return the port calls `boot` to start each CPU, and `trap` for every later entry.

#[cfg(not(target_arch = "x86_64"))]
mod devicetree;
mod direct_map;
#[cfg_attr(target_arch = "aarch64", path = "aarch64/mod.rs")]
#[cfg_attr(target_arch = "riscv64", path = "riscv64/mod.rs")]
#[cfg_attr(target_arch = "x86_64", path = "x86_64/mod.rs")]
mod port;

/// The calling CPU: its number, preemption counter and current thread, and how it waits.
pub mod cpu {
    pub use super::port::cpu::{
        add_to_counter, clear_counter_bits, counter, counter_is, current, halt_forever,
        halt_until_interrupt, halt_until_kicked, hardware_id, id, interrupts_off, interrupts_on,
        program_counter, relax, set_counter_bits, set_current, spin_limit, subtract_from_counter,
        take_from_counter,
    };
}

/// Threads' registers, and the way into user mode.
pub mod context {
    pub use super::port::context::{Context, enter_user};
    pub use super::port::fpu::FloatState;
    pub use super::port::trap::Registers;
}

pub mod paging;
pub mod user;

/// Starting and interrupting other CPUs.
pub mod smp {
    pub use super::port::smp::{prepare, secondary_cpus, start};
    pub use super::port::{send, stop_others};
}

/// The interrupt controllers.
pub mod interrupts {
    pub use super::port::trap::{VECTORS, spurious_count};
    pub use super::port::{Pin, isa_line, pci_line, set_task_priority};
}

/// What PCI functions do by themselves: access memory, and send interrupts as messages.
pub mod pci {
    pub use super::port::iommu::{Domain, fault_lines, take_faults};
    pub use super::port::msi::{line as message_line, sender as message_sender};
    pub use super::port::pci::set_mastering;
}

/// The cycle counter and the one-shot timer.
pub mod clock {
    pub use super::port::clock::{ordered_ticks, set_timer, stop_timer, ticks, ticks_per_second};
}

/// The board: its console, devices and power switch.
pub mod board {
    pub use super::port::board::{
        century_register, find, is_kernel_device, is_table_requested, power_off, reboot,
        try_write_console,
    };
    pub use super::port::ports::{Port, Ports};

    /// Writes to the console by polling. It takes no lock, and gives up on a byte that cannot be sent.
    pub fn write_console(bytes: &[u8]) {
        // Under a hypervisor, a reader that is slow holds the port up for seconds.
        const PATIENCE: u32 = 1 << 24;
        for &byte in bytes {
            _ = (0..PATIENCE).any(|_| try_write_console(byte));
        }
    }
}

pub(crate) use port::init;
pub(crate) use port::mmu::init as init_paging;

/// Lays out registers for the report of a panic, four in a line.
fn write_registers(
    f: &mut core::fmt::Formatter<'_>,
    registers: impl Iterator<Item = (&'static str, u64)>,
) -> core::fmt::Result {
    for (position, (name, value)) in registers.enumerate() {
        write!(f, "  {name:>3} {value:#018x}{}", if position % 4 == 3 { "\n" } else { "" })?;
    }
    Ok(())
}

/// `pc`, and then the return addresses in the chain that begins at the frame pointer `frame`. Each frame
/// has a record of its caller's frame pointer and its return address, `below` bytes below its own.
fn walk_frames(
    pc: usize,
    mut frame: usize,
    below: usize,
    read: impl Fn(usize) -> Option<usize>,
) -> impl Iterator<Item = usize> {
    let callers = core::iter::from_fn(move || {
        let record = frame.checked_sub(below)?;
        let address = read(record.checked_add(8)?)?;
        frame = read(record)?;
        Some(address).filter(|&address| address != 0)
    });
    core::iter::once(pc).chain(callers)
}
