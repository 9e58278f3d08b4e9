//! The port to x86-64 PCs. "SDM" is volume 3 of Intel's Software Developer's Manual.

pub mod board;
mod boot;
pub mod clock;
pub mod context;
pub mod cpu;
mod descriptors;
mod firmware;
pub mod fpu;
mod ioapic;
pub mod iommu;
mod lapic;
mod machine_check;
pub mod mmu;
pub mod msi;
pub mod pci;
mod pin;
pub mod ports;
pub mod smp;
pub mod trap;
pub mod user;

pub use ioapic::{isa_line, pci_line};
pub use lapic::{send, set_task_priority, stop_others};
pub use pin::Pin;

use crate::base::VirtAddr;
use crate::boot::OrRefuse;

/// Sets up the boot CPU and the board, once there is a heap. Interrupts stay off. The stacks are for the
/// exceptions that can strike where the present one is of no use.
pub fn init(emergency_stacks: [VirtAddr; 2]) {
    descriptors::load(emergency_stacks);
    init_features();
    let firmware = firmware::read();
    board::init(firmware);
    lapic::map(firmware.topology.local_apic_address).or_refuse();
    lapic::init_boot_cpu(&firmware.topology);
    ioapic::init(&firmware.topology);
    iommu::init(&firmware.remapping_units);
    clock::calibrate(firmware);
    lapic::enter_final_mode(&firmware.topology);
}

/// Turns on what each CPU needs to report hardware errors and to run user programs.
fn init_features() {
    machine_check::init();
    user::init();
    fpu::init();
    trap::init_system_calls();
}
