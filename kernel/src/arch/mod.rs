//! The contract between the portable kernel and a port.
//!
//! A port is a folder here with a linker script, `kernel.ld`, and a module that defines the names
//! below. Each is documented where the x86-64 port defines it. In return the port calls
//! `boot` to start each CPU, and `trap` for every later entry.

mod direct_map;
#[cfg(target_arch = "x86_64")]
#[path = "x86_64/mod.rs"]
mod port;

/// The calling CPU: its number, preemption counter and current thread, and how it waits.
pub mod cpu {
    pub use super::port::cpu::{
        add_to_counter, clear_counter_bits, counter, counter_is, current, halt_forever,
        halt_until_interrupt, halt_until_kicked, hardware_id, id, interrupts_off, interrupts_on,
        program_counter, set_counter_bits, set_current, spin_limit, subtract_from_counter,
        take_from_counter,
    };
}

/// Threads' registers, and the way into user mode.
pub mod context {
    pub use super::port::context::{Context, enter_user};
    pub use super::port::fpu::FloatState;
    pub use super::port::trap::Registers;
}

/// Page tables and the layout of the address space.
pub mod paging {
    pub use super::port::paging::{
        DIRECT_MAP, ELF_MACHINE, KERNEL_STACKS, PageTable, TABLE_SPAN, USER_END, Walk,
        flush_kernel_page,
    };
}

pub mod user;

/// Starting and interrupting other CPUs.
pub mod smp {
    pub use super::port::lapic::{send, stop_others};
    pub use super::port::smp::{prepare, secondary_cpus, start};
}

/// The interrupt controllers.
pub mod interrupts {
    pub use super::port::ioapic::{Pin, isa_line, pci_line};
    pub use super::port::lapic::{end_of_interrupt, set_task_priority};
    pub use super::port::trap::{VECTORS, spurious_count};
}

/// The cycle counter and the one-shot timer.
pub mod clock {
    pub use super::port::clock::{ordered_ticks, set_timer, stop_timer, ticks, ticks_per_second};
}

/// The board: its console, devices and power switch.
pub mod board {
    pub use super::port::board::{
        century_register, has_device, is_kernel_device, is_table_requested, power_off,
        try_write_console, write_console,
    };
    pub use super::port::ports::{Port, Ports};
}

pub(crate) use port::init;
pub(crate) use port::paging::init as init_paging;
