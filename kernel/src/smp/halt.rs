//! Halting a CPU that waits for a spinlock, and kicking it when its turn comes.
//!
//! The waiter announces itself and then reads the word; the kicker has written the word and then looks
//! for waiters. With a full fence between on each side, one sees the other.

use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize, fence};

use pawl_abi::CpuSet;
use pawl_sync::{Level, NoPreemption, per_cpu};

use crate::base::Ipi;
use crate::sync::{IrqGuard, PerCpu};
use crate::{arch, preempt};

static HALTED: AtomicU64 = AtomicU64::new(0);
/// The address of the word that each halts on. The first kicker clears it.
static WORDS: PerCpu<AtomicUsize> = per_cpu!(AtomicUsize::new(0));

pub fn halt_while(word: &AtomicU32, value: u32) {
    let context = preempt::context();
    // Returning from the kick's interrupt would let the next NMI in.
    if context.in_nmi() {
        return core::hint::spin_loop();
    }
    let mut irq = IrqGuard::enter();
    let me = CpuSet::only(irq.cpu()).bits();
    WORDS.get(&irq).store(word.as_ptr().addr(), SeqCst);
    HALTED.fetch_or(me, SeqCst);
    if word.load(SeqCst) == value {
        if context.depth(Level::Interrupts) == 0 {
            preempt::halt_until_interrupt(&mut irq);
        } else {
            arch::cpu::halt_until_kicked();
        }
    }
    HALTED.fetch_and(!me, SeqCst);
}

#[inline(never)]
pub fn kick(word: *const AtomicU32) -> bool {
    fence(SeqCst);
    let halted = CpuSet::from_bits(HALTED.load(SeqCst));
    let mut kicked = false;
    for cpu in halted.iter() {
        if WORDS.of(cpu).compare_exchange(word.addr(), 0, SeqCst, SeqCst).is_ok() {
            let _irq = IrqGuard::enter();
            arch::smp::send(cpu, Ipi::Kick);
            kicked = true;
        }
    }
    kicked
}
