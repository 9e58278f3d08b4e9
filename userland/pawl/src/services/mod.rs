//! Clients of the stock services, and the messages that a replacement must answer.
//!
//! A process lists a service under `calls` in `system.toml`; otherwise `open` fails with `NotFound`.

pub mod clock;
pub mod console;
pub mod net;
pub mod pci;
pub mod supervisor;
