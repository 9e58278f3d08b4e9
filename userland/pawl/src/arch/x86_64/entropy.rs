//! The CPU's generator of random numbers, which a source of noise seeds (Intel SDM, volume 1, 7.3.17).

use core::arch::x86_64::{__cpuid, _rdrand64_step};
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::SeqCst;

/// In `ecx` of CPUID leaf 1.
const HAS_RDRAND: u32 = 1 << 30;
/// The generator may run dry for a moment. The SDM takes this many failures in a row for a fault.
const ATTEMPTS: usize = 10;

pub(crate) fn entropy() -> Result<u64, &'static str> {
    // `cpuid` is slow, above all in a virtual machine.
    static IS_PRESENT: AtomicBool = AtomicBool::new(false);
    if !IS_PRESENT.load(SeqCst) {
        if __cpuid(1).ecx & HAS_RDRAND == 0 {
            return Err("this CPU has no RDRAND instruction");
        }
        IS_PRESENT.store(true, SeqCst);
    }
    let attempt = |_| {
        let mut word = 0;
        // SAFETY: the CPU has the instruction.
        let succeeded = unsafe { _rdrand64_step(&mut word) } == 1;
        // Some AMD CPUs report success with all bits set when their generator is broken.
        (succeeded && word != u64::MAX).then_some(word)
    };
    (0..ATTEMPTS).find_map(attempt).ok_or("this CPU's RDRAND instruction keeps failing")
}
