//! Runs a machine in QEMU and finds out what becomes of it.

mod backtrace;
mod child;
mod console;
mod diagnosis;
mod guest;
mod machine;
mod monitor;
mod network;
pub mod peer;
mod plain;
mod registers;
mod stub;
mod terminal;
mod transcript;

pub use backtrace::Programs;
pub use console::attach;
pub use guest::{Ending, Guest, Options, Restarts};
pub use machine::{Boot, Machine, Media};
pub use network::{Network, Protocol, Reach};
pub use plain::standard_output;
pub use transcript::{PROMPT, Pattern, Sign, Transcript};
