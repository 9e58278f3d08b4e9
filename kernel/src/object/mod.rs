//! Processes, and the capabilities through which they reach everything else.

mod capability;
mod grant;
mod handles;
mod interrupt;
mod jobs;
mod keeper;
mod loader;
mod master;
mod process;
mod region;
mod start;
mod system;
mod teardown;
mod user_thread;
mod watchdog;

pub use capability::{Capability, Object};
pub use handles::Handles;
pub use interrupt::Interrupt;
pub use process::Process;
pub use region::Region;
pub use system::{System, system};
pub use user_thread::{Entry, UserThread, current_process, detach, exit_thread};
