//! The Pawl microkernel: scheduling, interrupt routing, timers, address spaces, capabilities and IPC.
//!
//! # Layers
//!
//! A module may use only those that stand below it in this table. `cargo xtask check` reads the table,
//! and fails on any import against it.
//!
//! | module | its job | may also use |
//! | --- | --- | --- |
//! | `platform` | answers the calls that go upward | |
//! | [`boot`] | starts the CPUs, and then the system | |
//! | `trap` | every later entry: system calls, interrupts and faults | |
//! | `syscall` | checks the arguments of each system call | |
//! | [`diag`] | the log, traces, the latency probe, crash reports and the end of the machine | |
//! | `object` | processes, and the capabilities that they hold | |
//! | [`irq`] | interrupt lines, their handlers and their routes | |
//! | `ipc` | endpoints, notifications and futexes | |
//! | [`sched`] | threads, the switch between them, budgets and timers | |
//! | [`time`] | the clock, and sleeping | |
//! | [`mm`] | frames, kernel objects, stacks and address spaces | |
//! | [`smp`] | what one CPU asks of another | |
//! | [`preempt`] | the preemption counter | |
//! | [`arch`] | the CPU and the board | `boot`, `trap` |
//! | [`base`] | plain types and facts that every layer shares | |
//! | [`upcall`] | declares the calls that go upward | |
//! | [`sync`] | the kernel's names for the locks of `pawl-sync` | |
//!
//! A port enters the kernel through `boot` and `trap`. Any other call from a lower layer to a higher one
//! goes through a trait that `platform` implements: `pawl_sync::Platform` for the locks, and
//! [`upcall::Upcalls`] for the rest. Every layer may also use the macros of the `log` crate.
//!
//! The kernel is a library so that the in-kernel tests can be a binary of their own. A binary names its
//! first thread with [`main!`].

#![no_std]

extern crate alloc;

pub mod arch;
pub mod base;
pub mod boot;
pub mod diag;
mod ipc;
#[forbid(unsafe_code)]
pub mod irq;
pub mod mm;
#[forbid(unsafe_code)]
mod object;
mod platform;
pub mod preempt;
pub mod sched;
pub mod smp;
pub mod sync;
#[forbid(unsafe_code)]
mod syscall;
#[forbid(unsafe_code)]
pub mod time;
mod trap;
pub mod upcall;

pub use boot::run_system;
pub use diag::logging::print;

/// Names the function that the first thread runs, once all CPUs are online.
#[macro_export]
macro_rules! main {
    ($function:path) => {
        #[unsafe(no_mangle)]
        fn pawl_main() -> ! {
            $function()
        }
    };
}
