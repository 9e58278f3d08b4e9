//! The locks of `pawl-sync`, under the names that the kernel uses.

use pawl_sync::spin::Queued;
pub use pawl_sync::{Order, Wait, WaitError};

/// The `Platform` type parameter of those locks. It has no values. The module `platform` implements
/// its traits.
pub enum Kernel {}

macro_rules! aliases {
    ($($name:ident $(<$($parameter:ident $(= $default:ty)?),*>)? = $($path:ident)::+;)*) => {$(
        #[doc = concat!("`pawl_sync`'s `", stringify!($name), "`, on this kernel.")]
        pub type $name $(<$($parameter $(= $default)?),*>)? = pawl_sync::$($path)::+<Kernel $($(, $parameter)*)?>;
    )*};
}

aliases! {
    PreemptGuard = PreemptGuard;
    SoftirqGuard = SoftirqGuard;
    IrqGuard = IrqGuard;
    PerCpu<T> = PerCpu;
    Softirq = Softirq;
    Tasklet = Tasklet;
    SpinLock<T, A = Queued> = SpinLock;
    RwSpinLock<T> = RwSpinLock;
    Mutex<T> = Mutex;
    RwSemaphore<T> = RwSemaphore;
    Semaphore = Semaphore;
    Completion = Completion;
    Condvar = Condvar;
    WaitQueue = WaitQueue;
    RcuCell<T> = rcu::RcuCell;
    RcuList<T> = rcu::RcuList;
    Task = Task;
    WaitLock<T> = wait::WaitLock;
    Wakeup = wait::Wakeup;
}

/// `pawl_sync`'s `SeqLock`, on this kernel.
pub type SeqLock<const N: usize> = pawl_sync::SeqLock<Kernel, N>;
