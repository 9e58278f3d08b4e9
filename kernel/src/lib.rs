//! The Pawl microkernel: scheduling, interrupt routing, timers, address spaces, capabilities and IPC.
//!
//! Modules depend on each other in one direction, from `syscall` through `object` and `ipc` to
//! [`sched`], [`irq`], [`time`] and [`mm`], and from there on [`sync`] and [`arch`]. The port enters
//! through [`boot`] and `trap`. `diagnosis` looks at all of them, and changes none.
//!
//! It is a library so that the in-kernel tests can be a binary of their own. A binary names its first
//! thread with [`main!`].

#![no_std]

extern crate alloc;

pub mod arch;
pub mod boot;
pub mod cmdline;
mod diagnosis;
mod ipc;
pub mod irq;
mod latency;
mod logging;
pub mod mm;
mod object;
pub mod sched;
pub mod shutdown;
pub mod smp;
pub mod sync;
mod syscall;
pub mod time;
mod trace;
mod trap;

pub use logging::print;
pub use object::run_system;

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
