//! The records that [`Call::Inspect`](crate::syscall::Call::Inspect) fills in. Later versions only
//! add fields at the end.

use core::fmt;

use crate::{MAX_CPUS, Plain};

/// The text in a name field, which is padded with zeros.
pub fn name(field: &[u8]) -> &str {
    let bytes = field.split(|&byte| byte == 0).next().unwrap_or_default();
    bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid())
}

/// A name field that holds as much of `text` as fits.
pub fn name_field<const N: usize>(text: &str) -> [u8; N] {
    let mut field = [0; N];
    let length = text.len().min(N);
    field[..length].copy_from_slice(&text.as_bytes()[..length]);
    field
}

/// One CPU.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct CpuInfo {
    /// Its APIC id.
    pub hardware_id: u32,
    /// The priority of the thread that it runs.
    pub priority: u32,
    /// Nanoseconds that it has spent idle.
    pub idle_time: u64,
    /// Timer interrupts that it has taken.
    pub timer_interrupts: u64,
}

/// The machine's memory, in bytes.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct MemoryInfo {
    /// What the kernel manages.
    pub total: u64,
    /// What nobody holds.
    pub free: u64,
    /// The size of the kernel's heap.
    pub heap_total: u64,
    /// What is free in the kernel's heap.
    pub heap_free: u64,
}

/// One grant of a process.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct GrantInfo {
    /// Its [`GrantKind`](crate::GrantKind).
    pub kind: u8,
    /// For a PCI function, which of those with its ids it is. Otherwise 0, as are the ids.
    pub instance: u8,
    /// A PCI function's vendor id.
    pub vendor: u16,
    /// A PCI function's device id.
    pub device: u16,
    /// Its name, padded with zeros.
    pub name: [u8; 32],
}

// SAFETY: integers only, without padding.
unsafe impl Plain for GrantInfo {}

/// How far the log has got, in lines since boot.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct LogInfo {
    /// Those that have been added.
    pub written: u64,
    /// Those that the serial port has taken, or that were lost.
    pub shown: u64,
}

// SAFETY: integers only, without padding.
unsafe impl Plain for LogInfo {}

crate::numbered! {
    /// What a thread is doing.
    pub enum ThreadState: u8 {
        /// It is on a CPU.
        Running = 0,
        /// It waits for a CPU.
        Ready = 1,
        /// It sleeps, or waits for an object.
        Blocked = 2,
        /// It has used its budget, and waits for the next period.
        Throttled = 3,
        /// It has ended, and waits to be joined.
        Ended = 4,
    }
}

impl fmt::Display for ThreadState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Running => "running",
            Self::Ready => "ready",
            Self::Blocked => "blocked",
            Self::Throttled => "throttled",
            Self::Ended => "ended",
        })
    }
}

/// One thread.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct ThreadInfo {
    /// A number that no other thread has had since boot.
    pub id: u64,
    /// Nanoseconds that it has run.
    pub cpu_time: u64,
    /// Deadlines that it has missed.
    pub missed_deadlines: u64,
    /// The CPUs that it may use.
    pub affinity: u64,
    /// Its process's id, or 0 for a kernel thread.
    pub process: u32,
    /// The CPU that it runs on, or ran on last.
    pub cpu: u8,
    /// Its own priority.
    pub priority: u8,
    /// Its priority with what it inherits.
    pub effective_priority: u8,
    /// A [`ThreadState`].
    pub state: u8,
    /// Its [`name`].
    pub name: [u8; 16],
}

crate::numbered! {
    /// What a thread waits for.
    pub enum WaitKind: u8 {
        /// Nothing, or something inside the kernel.
        None = 0,
        /// A time.
        Sleep = 1,
        /// The bits of a notification.
        Notification = 2,
        /// A call to serve.
        Receive = 3,
        /// A server to take its call.
        Call = 4,
        /// The reply from the thread that has taken its call.
        Reply = 5,
        /// The end of a thread.
        Join = 6,
        /// A mutex.
        Mutex = 7,
        /// An rw-lock. Only a writer counts as its holder.
        RwLock = 8,
        /// A unit of a semaphore.
        Semaphore = 9,
        /// A condition variable, or any other futex.
        Condition = 10,
        /// A monitor, which is what a queue and the runtime's own locks are made of.
        Monitor = 11,
    }
}

/// What one thread waits for, and how much of its stack it has used.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct ThreadDetails {
    /// The size of its stack in user mode, or 0 if it has none that the kernel knows.
    pub stack_size: u64,
    /// The bytes from the top of that stack down to the lowest one that is not zero.
    pub stack_used: u64,
    /// When it gives up waiting, or `u64::MAX`.
    pub deadline: u64,
    /// The address of the lock that it waits for, or 0.
    pub address: u64,
    /// The id of the thread that it waits for, or 0. Of an endpoint's servers it is the oldest.
    pub holder: u64,
    /// That thread's process.
    pub holder_process: u32,
    /// How many other threads could end the wait instead.
    pub other_holders: u16,
    /// A [`WaitKind`].
    pub wait: u8,
    /// Zero.
    pub reserved: u8,
    /// The holder's [`name`].
    pub holder_name: [u8; 16],
    /// The [`name`] of the service that it calls or receives on, if the endpoint is one.
    pub service: [u8; 32],
}

crate::numbered! {
    /// Where a process is in its life.
    pub enum ProcessState: u8 {
        /// It holds nothing, and can be started.
        Stopped = 0,
        /// It runs.
        Running = 1,
        /// It has ended, and holds its resources until it is stopped.
        Ended = 2,
    }
}

crate::numbered! {
    /// Why a process ended.
    pub enum Cause: u8 {
        /// It has not.
        None = 0,
        /// It exited; the detail is its code.
        Exited = 1,
        /// The supervisor stopped it.
        Stopped = 2,
        /// It touched memory that it may not; the detail is the address.
        PageFault = 3,
        /// It ran into the guard below a stack; the detail is the address.
        StackOverflow = 4,
        /// It used a privileged instruction, a port, or a malformed address.
        Protection = 5,
        /// It ran an undefined instruction.
        InvalidInstruction = 6,
        /// It divided by zero, or raised a floating-point exception.
        Arithmetic = 7,
        /// It hit a breakpoint, or raised another exception.
        Trap = 8,
        /// It did not check in; the detail is its watchdog's period in nanoseconds.
        Watchdog = 9,
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::None => "not ended",
            Self::Exited => "exited",
            Self::Stopped => "stopped",
            Self::PageFault => "page fault",
            Self::StackOverflow => "stack overflow",
            Self::Protection => "protection fault",
            Self::InvalidInstruction => "invalid instruction",
            Self::Arithmetic => "arithmetic fault",
            Self::Trap => "trap",
            Self::Watchdog => "watchdog expired",
        })
    }
}

/// One process of the image.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct ProcessInfo {
    /// The id of its current or last run, or 0 before the first.
    pub id: u32,
    /// A [`ProcessState`].
    pub state: u8,
    /// The [`Cause`] of its latest end. A restart does not clear it.
    pub cause: u8,
    /// The priority of its first thread.
    pub priority: u8,
    /// The highest priority that it may give a thread.
    pub ceiling: u8,
    /// The exit code or address that goes with the cause.
    pub detail: u64,
    /// The instruction at which it faulted.
    pub pc: u64,
    /// The online CPUs that it may use.
    pub cpus: u64,
    /// The bytes charged to it.
    pub memory_used: u64,
    /// The bytes that may be charged to it.
    pub memory_quota: u64,
    /// Its period in nanoseconds, or 0.
    pub period: u64,
    /// Its budget per period in nanoseconds, or 0.
    pub budget: u64,
    /// Its [`name`].
    pub name: [u8; 32],
}

/// How one process of the image keeps time. All times are nanoseconds.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
#[non_exhaustive]
pub struct ProcessTimes {
    /// When its current run last checked in, or 0 if it has yet to.
    pub checked_in: u64,
    /// When its watchdog expires, or `u64::MAX` if it has none.
    pub watchdog_due: u64,
    /// The jobs that it has finished since boot. They are those of its own period, if it has one.
    pub jobs: u64,
    /// The releases that those have missed.
    pub missed: u64,
    /// The most CPU time that one of them has taken.
    pub longest_execution: u64,
    /// The longest time from a release to the end of its job.
    pub longest_response: u64,
    /// The release that its current run has waited for last, or 0.
    pub release: u64,
}

// SAFETY: integers only, without padding.
unsafe impl Plain for ProcessTimes {}

/// One routed interrupt line.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct InterruptInfo {
    /// The line.
    pub gsi: u32,
    /// A [`Delivery`](crate::Delivery).
    pub delivery: u8,
    /// 1 if it is level-triggered.
    pub level: u8,
    /// 1 if it is active low.
    pub active_low: u8,
    /// 1 if it is masked for storming.
    pub stormed: u8,
    /// The listed CPUs.
    pub cpus: u64,
    /// How often the hardware interrupted each CPU for it.
    pub counts: [u64; MAX_CPUS],
}

// SAFETY: integers only, without padding.
unsafe impl Plain for CpuInfo {}
// SAFETY: as above.
unsafe impl Plain for MemoryInfo {}
// SAFETY: as above.
unsafe impl Plain for ThreadInfo {}
// SAFETY: as above.
unsafe impl Plain for ThreadDetails {}
// SAFETY: as above.
unsafe impl Plain for ProcessInfo {}
// SAFETY: as above.
unsafe impl Plain for InterruptInfo {}
