//! The whole machine: what runs on it, and control over it.
//!
//! [`cpus`] and [`memory`] are open to all. The rest fails with [`Error::Denied`] unless the
//! process has the privilege that is named.

mod info;

use alloc::string::{String, ToString};
use alloc::vec::Vec;

pub use info::{CpuInfo, Ending, InterruptInfo, MemoryInfo, ProcessInfo, ThreadInfo};
use pawl_abi::Plain;
pub use pawl_abi::info::{Cause, ProcessState, ThreadState};
use pawl_abi::report::ThreadTable;
use pawl_abi::syscall::{Call, Event, LOG_BYTES, Topic};

use crate::ipc::Notification;
use crate::{CpuId, CpuSet, Delivery, Error, Gsi, ProcessId, Result, print, sys};

/// Room for a log record, and for the prefix that the kernel gives it.
const LOG_LINE: usize = 2 * LOG_BYTES;

/// The CPUs that are online.
pub fn cpus() -> Vec<CpuInfo> {
    let describe = |cpu: CpuId| {
        let (record, _) = sys::inspect_record(Topic::Cpu, cpu.index() as u64).ok()?;
        Some(CpuInfo::from_record(cpu, &record))
    };
    CpuSet::ALL.iter().map_while(describe).collect()
}

/// The machine's memory. The call waits for frees that are under way.
pub fn memory() -> MemoryInfo {
    let (record, _) = sys::inspect_record(Topic::Memory, 0).expect("anyone may inspect memory");
    MemoryInfo::from_record(&record)
}

/// The processes, in the order of `system.toml`. Needs `inspect`.
pub fn processes() -> Result<Vec<ProcessInfo>> {
    records(Topic::Process, ProcessInfo::from_record)
}

/// The threads of all processes and of the kernel. Needs `inspect`.
pub fn threads() -> Result<Vec<ThreadInfo>> {
    records(Topic::Thread, ThreadInfo::from_record)
}

/// The table that the shell's `ps` prints: each thread, what it waits for, and the most stack that it
/// has used. Needs `inspect`.
pub fn thread_table() -> Result<String> {
    let processes = processes()?;
    let with_details = |thread: &pawl_abi::info::ThreadInfo| {
        let details = sys::inspect_record(Topic::ThreadDetails, thread.id);
        // It may have ended since.
        (*thread, details.map_or(Plain::zeroed(), |(details, _)| details))
    };
    let mut threads = records(Topic::Thread, with_details)?;
    let index = |id| ProcessId::from_raw(id).map(ProcessId::index);
    threads.sort_unstable_by_key(|(thread, _)| (index(thread.process), thread.id));
    let process = |id| index(id).map_or("kernel", |index| processes[index].name());
    Ok(ThreadTable { threads: &threads, process: &process }.to_string())
}

/// The interrupt lines that are routed. Needs `inspect`.
pub fn interrupts() -> Result<Vec<InterruptInfo>> {
    records(Topic::Interrupt, InterruptInfo::from_record)
}

/// The lines that the log still holds. Needs `inspect`.
pub fn log() -> Result<Vec<String>> {
    // More lines than the log holds. Without a bound, a process that logs fast would keep this going.
    let mut allowance = 2048u32;
    walk(|cursor| {
        let (line, next) = log_line(Topic::Log, cursor)?;
        allowance = allowance.checked_sub(1).ok_or(Error::NotFound)?;
        Ok((line, next))
    })
}

/// The system's description, for [`Manifest::decode`](pawl_abi::image::Manifest::decode). Needs
/// `inspect`.
pub fn manifest() -> Result<Vec<u8>> {
    sys::inspect_bytes(Topic::Manifest)
}

/// Changes where an interrupt is delivered, and unmasks it if it stormed. Needs `route`.
pub fn route(gsi: Gsi, delivery: Delivery, cpus: CpuSet) -> Result<()> {
    sys::call(Call::Route, [gsi.0.into(), delivery as u64, cpus.bits()]).map(drop)
}

/// Switches the machine off, or returns why it cannot. Needs `power`.
pub fn power_off() -> Error {
    print::flush();
    sys::call(Call::PowerOff, []).err().unwrap_or(Error::Denied)
}

/// Restarts the machine, or returns why it cannot. Needs `power`.
pub fn reboot() -> Error {
    print::flush();
    sys::call(Call::Reboot, []).err().unwrap_or(Error::Denied)
}

/// What a supervisor does, with the `supervise` privilege. A process is named by its position in
/// [`processes`].
pub mod supervise {
    use super::{Call, Error, Event, Notification, ProcessId, Result, subscribe, sys};
    use crate::time::Instant;

    /// Starts a stopped process from a clean image.
    pub fn start(index: usize) -> Result<ProcessId> {
        let [id] = sys::call(Call::ProcessStart, [index as u64])?;
        ProcessId::from_raw(id as u32).ok_or(Error::NotFound)
    }

    /// Ends a process and frees what it held. Calls to its services fail from now on.
    pub fn stop(index: usize) -> Result<()> {
        sys::call(Call::ProcessStop, [index as u64, 0]).map(drop)
    }

    /// As [`stop`], but calls to its services wait for its next run.
    pub fn stop_for_restart(index: usize) -> Result<()> {
        sys::call(Call::ProcessStop, [index as u64, 1]).map(drop)
    }

    /// Signals `bits` whenever a process ends by itself.
    pub fn watch(notification: &Notification, bits: u64) -> Result<()> {
        subscribe(Event::ProcessEnded, notification, bits)
    }

    /// Signals `bits` whenever this one process ends by itself, which [`watch`] then does not report.
    /// The calling thread is to stop and start it, and inherits from the callers that wait for that.
    pub fn keep(index: usize, notification: &Notification, bits: u64) -> Result<()> {
        sys::call(Call::ProcessWatch, [index as u64, notification.0.slot(), bits]).map(drop)
    }

    /// Ends a process whose watchdog has expired, as a fault would. Returns when to ask again.
    pub fn check_watchdog(index: usize) -> Result<Instant> {
        sys::call(Call::ProcessCheck, [index as u64]).map(|[deadline]| Instant(deadline))
    }

    /// When a process has checked in, and what its periodic jobs have taken. Needs `inspect`.
    pub fn times(index: usize) -> Result<pawl_abi::info::ProcessTimes> {
        sys::inspect_record(super::Topic::ProcessTimes, index as u64).map(|(times, _)| times)
    }

    /// The state of one process.
    pub fn state(index: usize) -> Result<super::ProcessInfo> {
        let (record, _) = sys::inspect_record(super::Topic::Process, index as u64)?;
        Ok(super::ProcessInfo::from_record(&record))
    }
}

/// What the driver of the `console` device does to show the log.
pub mod display {
    use super::{
        Event, LOG_LINE, Notification, Result, String, Topic, Vec, log_line, subscribe, sys,
    };
    use crate::Priority;

    /// Takes the serial port over from the kernel, and signals `bits` whenever the log has new lines.
    pub fn watch(notification: &Notification, bits: u64) -> Result<()> {
        subscribe(Event::Log, notification, bits)
    }

    /// The next line that the caller is to show, without its line end.
    pub fn next_line() -> Option<String> {
        log_line(Topic::UnshownLog, 0).ok().map(|(line, _)| line)
    }

    /// As [`next_line`], but as bytes, and with the priority at which the line is due.
    pub fn next_record() -> Option<(Vec<u8>, Priority)> {
        let mut line = [0; LOG_LINE];
        let (length, priority) = sys::inspect(Topic::UnshownLog, 0, &mut line).ok()?;
        Some((line[..length.min(LOG_LINE)].to_vec(), Priority::new(priority as u8)))
    }
}

fn subscribe(event: Event, notification: &Notification, bits: u64) -> Result<()> {
    sys::call(Call::Subscribe, [event as u64, notification.0.slot(), bits]).map(drop)
}

fn log_line(topic: Topic, cursor: u64) -> Result<(String, u64)> {
    let mut line = [0; LOG_LINE];
    let (length, next) = sys::inspect(topic, cursor, &mut line)?;
    Ok((String::from_utf8_lossy(&line[..length.min(LOG_LINE)]).into_owned(), next))
}

fn records<R: Plain, T>(topic: Topic, convert: fn(&R) -> T) -> Result<Vec<T>> {
    walk(|cursor| sys::inspect_record(topic, cursor).map(|(record, next)| (convert(&record), next)))
}

/// Collects the items from cursor 0 on, until there is none.
fn walk<T>(mut read: impl FnMut(u64) -> Result<(T, u64)>) -> Result<Vec<T>> {
    let (mut items, mut cursor) = (Vec::new(), 0);
    loop {
        match read(cursor) {
            Ok((item, next)) => {
                items.push(item);
                cursor = next;
            }
            Err(Error::NotFound) => return Ok(items),
            Err(error) => return Err(error),
        }
    }
}
