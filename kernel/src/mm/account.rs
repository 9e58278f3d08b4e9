//! Memory quotas.

use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use pawl_abi::Error;
use pawl_sync::atomic::{AtomicBool, AtomicUsize};

use super::frame;
use crate::sync::{Kernel, SpinLock};
use crate::upcall::{Identity, Upcalls};

/// The memory that one process holds, and may hold.
pub struct Account {
    used: AtomicUsize,
    quota: usize,
    refusal: SpinLock<Option<Refusal>>,
    /// Whether nothing has been granted since `refusal`. `Relaxed`: it only decides whether a line is
    /// logged, and pairs with nothing.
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
    /// An account of which nothing is used.
    pub const fn new(quota: usize) -> Self {
        Self {
            used: AtomicUsize::new(0),
            quota,
            refusal: SpinLock::new(None).named("refusal"),
            is_exhausted: AtomicBool::new(false),
        }
    }

    /// The kernel's own, which has no quota.
    pub fn kernel() -> &'static Self {
        static KERNEL: Account = Account::new(usize::MAX);
        &KERNEL
    }

    /// The bytes that are charged to it.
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

    /// The last request, if it was refused for the quota and has not been taken before.
    pub(crate) fn take_refusal(&self) -> Option<Refusal> {
        self.refusal.lock_irq().take().filter(|_| self.is_exhausted.load(Relaxed))
    }

    /// Refuses at once a request that would fail after a long time.
    pub(super) fn check(&self, bytes: usize) -> Result<(), Error> {
        let used = self.used();
        self.after(used, bytes).ok_or_else(|| self.refuse(used, bytes))?;
        if bytes <= frame::free_bytes() { Ok(()) } else { Err(Error::OutOfMemory) }
    }

    /// Charges `bytes` for what `allocate` returns.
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
