//! The tests that need a certain architecture.

#[cfg(target_arch = "x86_64")]
mod pc;

use pawl_kernel::arch::cpu;
use pawl_kernel::sched;

use crate::Test;

/// Those that can run one after another, in groups.
pub const GROUPS: &[(&str, &[Test])] = &[
    #[cfg(target_arch = "x86_64")]
    ("interrupts", pc::interrupts::TESTS),
    #[cfg(target_arch = "x86_64")]
    ("steering", pc::steering::TESTS),
];

/// Those that need a boot to themselves.
pub const SINGLES: &[&[Test]] = &[
    #[cfg(target_arch = "x86_64")]
    pc::machine::TESTS,
];

/// Keeps the CPU from lower threads, as a busy thread does, but leaves the host's core to others.
pub fn rest_until_killed() {
    // SAFETY: an interrupt between the test and the halt is held back until that has begun, and the
    // interrupts are on again at the end.
    unsafe {
        cpu::interrupts_off();
        while !sched::current().is_killed() {
            cpu::halt_until_interrupt();
        }
        cpu::interrupts_on();
    }
}
