//! Halting a CPU that waits for a spinlock, and kicking it when its turn comes.
//!
//! A *kick* is an interrupt that only ends the halt. No kick is lost: the waiter announces itself and
//! then reads the lock word, while the releasing CPU writes the lock word and then looks for waiters.
//! Each has a full fence between its two steps, so at least one of them sees the other's write.

use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize, fence};

use pawl_abi::CpuSet;
use pawl_sync::{Level, NoPreemption, per_cpu};

use crate::base::Ipi;
use crate::sync::{IrqGuard, PerCpu};
use crate::{arch, preempt};

static HALTED: AtomicU64 = AtomicU64::new(0);
/// The address of the lock word for which each CPU has halted. The first kick clears it.
static WORDS: PerCpu<AtomicUsize> = per_cpu!(AtomicUsize::new(0));

/// Halts this CPU if `word` holds `value`. It may return early, so the caller checks the word again.
pub fn halt_while(word: &AtomicU32, value: u32) {
    let context = preempt::context();
    // An NMI handler only spins, because the return from a kick's interrupt would unblock further NMIs.
    if context.in_nmi() {
        return arch::cpu::relax();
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

/// Wakes every CPU that has halted for `word`, and returns whether there was any.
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
