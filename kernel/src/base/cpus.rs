//! Which CPUs run threads.
//!
//! In the uniprocessor build [`online`] and `arch::cpu::id` are constants. The compiler then drops
//! the callers' code for other CPUs.

use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::{CpuId, CpuSet};
use pawl_sync::IS_SMP;
use pawl_sync::atomic::AtomicU64;

static ONLINE: AtomicU64 = AtomicU64::new(0);

/// The CPUs that run threads. They are numbered without gaps.
#[inline]
pub fn online() -> CpuSet {
    if IS_SMP { CpuSet::from_bits(ONLINE.load(SeqCst)) } else { CpuSet::only(CpuId::BOOT) }
}

pub(crate) fn mark_online(cpu: CpuId) {
    ONLINE.fetch_or(CpuSet::only(cpu).bits(), SeqCst);
}
