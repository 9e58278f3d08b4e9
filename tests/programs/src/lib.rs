//! What the test programs share. Each binary plays several roles, and takes the one that its
//! process is named after.

#![no_std]

pub mod arch;
mod hogs;
mod random;
mod unchecked;

pub use hogs::Hogs;
use pawl::prelude::*;
use pawl::services::supervisor::Supervisor;
use pawl::sys::abi::syscall::Call;
use pawl::system::{self, Ending, MemoryInfo, ProcessInfo, ProcessState, ThreadState};
use pawl::thread::{self, Builder, JoinHandle, Thread};
use pawl::time::{Duration, Instant};
use pawl::{CpuId, CpuSet, Priority, Result, env, process, sys};
pub use random::Random;
pub use unchecked::Unchecked;

/// A millisecond.
pub const MS: Duration = Duration::from_millis(1);
/// A microsecond.
pub const US: Duration = Duration::from_micros(1);

/// The name of this process, without any `-2` that tells its twins apart.
pub fn role() -> String {
    process::info()
        .name()
        .trim_end_matches(|last: char| last.is_ascii_digit() || last == '-')
        .into()
}

/// The number that `KEY=N` gives on the command line or in `args`.
pub fn number(key: &str) -> Option<u64> {
    env::setting(key)
        .map(|text| text.parse().unwrap_or_else(|_| panic!("{key}={text} is no number")))
}

/// Ends the run.
pub fn power_off() -> ! {
    panic!("cannot power off: {}", system::power_off())
}

/// Makes a raw system call.
///
/// # Safety
/// As for [`sys::syscall`].
#[inline(always)]
pub unsafe fn raw<const N: usize>(call: Call, slots: [u64; N]) -> Result<[u64; N]> {
    // SAFETY: the caller's promise.
    unsafe { sys::syscall(call as u64, slots) }
}

/// The address of a value, as the kernel takes it.
pub fn address<T: ?Sized>(value: *const T) -> u64 {
    value.expose_provenance() as u64
}

/// A builder for a thread with this priority and a small stack.
pub fn at(priority: u8) -> Builder {
    Builder::new().priority(Priority::new(priority)).stack_size(16 << 10)
}

/// Starts a thread that must start.
#[track_caller]
pub fn start<T: Send + 'static>(
    builder: Builder,
    function: impl FnOnce() -> T + Send + 'static,
) -> JoinHandle<T> {
    builder.spawn(function).expect("the thread starts")
}

/// Starts a thread, and waits until it sleeps or waits.
#[track_caller]
pub fn start_blocked<T: Send + 'static>(
    builder: Builder,
    function: impl FnOnce() -> T + Send + 'static,
) -> JoinHandle<T> {
    let handle = start(builder, function);
    wait_until_blocked(handle.thread());
    handle
}

/// Gives a value to threads for good.
pub fn leak<T>(value: T) -> &'static T {
    Box::leak(Box::new(value))
}

/// The set of the CPU with this number, modulo the number of this process's CPUs.
pub fn cpu(number: usize) -> CpuSet {
    CpuSet::only(CpuId::wrapping(number % process::info().cpus.len()))
}

/// The calling thread's priority, with what it inherits.
pub fn effective_priority() -> u8 {
    priority_of(thread::current())
}

/// A thread's priority, with what it inherits.
pub fn priority_of(thread: Thread) -> u8 {
    thread.info().expect("the thread exists").effective_priority.get()
}

/// How long a thread has run.
pub fn cpu_time(thread: Thread) -> Duration {
    thread.info().expect("the thread exists").cpu_time
}

/// Sleeps in short steps until `condition` holds.
pub fn wait_until(mut condition: impl FnMut() -> bool) {
    while !condition() {
        thread::sleep(MS / 5);
    }
}

/// Waits until the thread sleeps or waits.
pub fn wait_until_blocked(thread: Thread) {
    wait_until(|| thread.info().expect("the thread exists").state == ThreadState::Blocked);
}

/// Keeps the CPU busy while `condition` holds.
pub fn spin_while(mut condition: impl FnMut() -> bool) {
    while condition() {
        // Under icount a pause gives the other CPUs their turn, which is slow if it comes often.
        (0..500).for_each(|round| _ = core::hint::black_box(round));
        arch::relax();
    }
}

/// Keeps the CPU busy for `duration`.
pub fn spin_for(duration: Duration) {
    let end = Instant::now() + duration;
    spin_while(|| Instant::now() < end);
}

/// The position of the process with this name, and its state. Needs `inspect`.
pub fn find_process(name: &str) -> (usize, ProcessInfo) {
    let processes = system::processes().expect("inspect is granted");
    let found = processes.into_iter().enumerate().find(|(_, process)| process.name() == name);
    found.unwrap_or_else(|| panic!("no process is named {name}"))
}

/// Has the supervisor start a process, and waits until it has ended and been cleared away.
pub fn run_process(name: &str) -> Ending {
    Supervisor::open().and_then(|supervisor| supervisor.start(name)).expect("the process starts");
    loop {
        thread::sleep(MS);
        if let (_, ProcessInfo { state: ProcessState::Stopped, ending: Some(ending), .. }) =
            find_process(name)
        {
            return ending;
        }
    }
}

/// How much free memory has gone since `before`, in the form that fixtures expect.
pub fn leaked_since(before: MemoryInfo) -> String {
    let now = system::memory();
    let lost = |before: u64, now: u64| before.wrapping_sub(now) as i64;
    let (pages, heap) = (lost(before.free, now.free), lost(before.heap_free, now.heap_free));
    format!("leaked {pages} bytes of pages and {heap} of heap")
}
