//! The layout of the kernel's trace buffers, for the tool that reads them out of memory.
//!
//! With `trace=MILLISECONDS` on its command line the kernel records for that long, from the start of
//! the first process. It then stops every CPU, and prints a line for each and `pawl: trace done`:
//!
//! ```text
//! pawl: trace cpu 0 at 0x7e00000 records 1234 dropped 0
//! ```
//!
//! The address is physical, and that many [`Record`]s lie there, little-endian. Their times ascend,
//! except where an interrupt recorded between another event's timestamp and its slot. A full
//! buffer drops new events. Kernel and tool ship together, so this layout is not frozen.

crate::numbered! {
    /// What a [`Record`] tells, and what its `subject` and `detail` mean.
    pub enum Kind: u32 {
        /// The CPU switched to thread `subject`, of priority `detail`. Each buffer starts with one.
        Switch = 1,
        /// The running thread, or an interrupt, made thread `subject` runnable.
        Wake = 2,
        /// The CPU began to handle GSI `subject`, or [`TIMER`], or [`IPI`].
        InterruptEnter = 3,
        /// It finished.
        InterruptExit = 4,
        /// The running thread called an endpoint, with label `detail`.
        Call = 5,
        /// The running thread answered thread `subject`, with label `detail`.
        Reply = 6,
        /// The CPU found the spinlock at address `subject` held.
        Contention = 7,
        /// Thread `subject` missed `detail` deadlines.
        MissedDeadline = 8,
        /// Thread `subject` belongs to the process with id `detail`, or to the kernel if that is 0.
        /// This and the next kind describe threads that were alive or born while recording.
        Thread = 9,
        /// Four more bytes of thread `subject`'s name, padded with zeros, are `detail`. A name takes
        /// four of these, in order, in the buffer that has the thread's `Thread` record.
        Name = 10,
    }
}

/// The `subject` of the timer interrupt.
pub const TIMER: u64 = u64::MAX;
/// The `subject` of an interrupt from another CPU.
pub const IPI: u64 = u64::MAX - 1;

/// One event.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Record {
    /// Nanoseconds since boot.
    pub time: u64,
    /// What it happened to.
    pub subject: u64,
    /// A [`Kind`].
    pub kind: u32,
    /// More about it.
    pub detail: u32,
}

// SAFETY: integers only, without padding.
unsafe impl crate::Plain for Record {}
