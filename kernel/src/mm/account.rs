//! Memory quotas.

use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use pawl_abi::Error;
use pawl_sync::atomic::{AtomicBool, AtomicUsize};

use super::frame;
use crate::sync::{Kernel, SpinLock};
use crate::upcall::{Identity, Upcalls};

/// Counts the memory that one process holds, and enforces its quota.
pub struct Account {
    used: AtomicUsize,
    quota: usize,
    /// The latest request that exceeded the quota, for the crash report.
    refusal: SpinLock<Option<Refusal>>,
    /// Whether no request has been granted since `refusal`. `Relaxed`: the flag only decides whether a
    /// record is logged, and pairs with nothing.
    is_exhausted: AtomicBool,
}

/// A request that the quota had no room for.
pub struct Refusal {
    /// The bytes that were charged already.
    pub used: usize,
    pub wanted: usize,
    pub asker: Identity,
}

impl Account {
    /// An empty account that may hold `quota` bytes.
    pub const fn new(quota: usize) -> Self {
        Self {
            used: AtomicUsize::new(0),
            quota,
            refusal: SpinLock::new(None).named("refusal"),
            is_exhausted: AtomicBool::new(false),
        }
    }

    /// The kernel's own account, which has no quota.
    pub fn kernel() -> &'static Self {
        static KERNEL: Account = Account::new(usize::MAX);
        &KERNEL
    }

    /// The bytes that are charged to the account.
    pub fn used(&self) -> usize {
        self.used.load(SeqCst)
    }

    fn after(&self, used: usize, bytes: usize) -> Option<usize> {
        used.checked_add(bytes).filter(|&used| used <= self.quota)
    }

    #[cold]
    #[inline(never)]
    fn refuse(&self, used: usize, wanted: usize) -> Error {
        *self.refusal.lock_irq() = Some(Refusal { used, wanted, asker: Kernel::running_thread() });
        self.is_exhausted.store(true, Relaxed);
        Error::QuotaExceeded
    }

    /// Returns the latest request if it exceeded the quota. Each refusal is returned only once.
    pub(crate) fn take_refusal(&self) -> Option<Refusal> {
        self.refusal.lock_irq().take().filter(|_| self.is_exhausted.load(Relaxed))
    }

    /// Checks that `bytes` are available, without charging them. A large request that cannot succeed
    /// then fails at once, and not after most of its pages have been zeroed.
    pub(super) fn check(&self, bytes: usize) -> Result<(), Error> {
        let used = self.used();
        self.after(used, bytes).ok_or_else(|| self.refuse(used, bytes))?;
        if bytes <= frame::free_bytes() { Ok(()) } else { Err(Error::OutOfMemory) }
    }

    /// Charges `bytes` and calls `allocate`. If that fails, the bytes are refunded.
    pub(super) fn pay_for<T>(
        &self,
        bytes: usize,
        allocate: impl FnOnce() -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.used
            .fetch_update(SeqCst, SeqCst, |used| self.after(used, bytes))
            .map_err(|used| self.refuse(used, bytes))?;
        self.is_exhausted.store(false, Relaxed);
        allocate().inspect_err(|_| self.refund(bytes))
    }

    #[inline]
    pub(super) fn refund(&self, bytes: usize) {
        self.used.fetch_sub(bytes, SeqCst);
    }
}
