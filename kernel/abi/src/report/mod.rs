//! Text that the kernel, the runtime and the tools must word alike. It is not part of the interface.

mod backtrace;
mod table;

use core::fmt;

pub use backtrace::{BACKTRACE, Backtrace, MAX_FRAMES};
pub use table::{Awaited, ThreadTable};

/// A thread as a person reads it: `PROCESS/NAME`, or `PROCESS/#ID` if it has no name.
#[derive(Clone, Copy)]
pub struct ThreadName<'a> {
    /// The name of its process.
    pub process: &'a str,
    /// Its id.
    pub id: u64,
    /// Its own name.
    pub name: &'a str,
}

impl fmt::Display for ThreadName<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.name {
            "" => write!(f, "{}/#{}", self.process, self.id),
            name => write!(f, "{}/{name}", self.process),
        }
    }
}
