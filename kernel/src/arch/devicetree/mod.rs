//! What the ports share whose boards are described by a device tree.
//!
//! Such a port gets no address from its source. The loader may put the kernel at any multiple of 2 MiB,
//! and everything else is found in the tree.

pub mod board;
pub mod boot;
pub mod clock;
mod console;
pub mod iommu;
pub mod layout;
pub mod lines;
pub mod msi;
pub mod pci;
pub mod ports;
pub mod smp;
pub mod user;
