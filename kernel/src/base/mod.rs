//! Plain types, and the facts about the machine that are fixed at boot. Every layer may use them.

mod address;
pub mod cmdline;
pub mod cpus;
mod device;
mod interrupt;
pub mod ram;
mod ranges;

pub use address::{Access, PhysAddr, VirtAddr};
pub use device::{DmaFault, Location};
pub use interrupt::{Ipi, Vector, Wiring};
pub(crate) use ram::BootInfo;
pub use ram::FrameSource;
pub(crate) use ranges::Ranges;
