//! The kernel's records, with precise types.

use core::fmt;

use pawl_abi::info::{self as record, Cause, ProcessState, ThreadState};
use pawl_abi::syscall::Topic;
use pawl_abi::{MAX_CPUS, PciAddress};

use crate::time::Duration;
use crate::{CpuId, CpuSet, Delivery, Gsi, Priority, ProcessId, sys};

/// One CPU.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct CpuInfo {
    /// Its number.
    pub id: CpuId,
    /// What the hardware calls it: on a PC, its APIC id.
    pub hardware_id: u32,
    /// The priority of the thread that it runs.
    pub priority: Priority,
    /// How long it has been idle since boot.
    pub idle_time: Duration,
    /// The timer interrupts that it has taken.
    pub timer_interrupts: u64,
}

impl CpuInfo {
    pub(super) fn from_record(id: CpuId, record: &record::CpuInfo) -> Self {
        Self {
            id,
            hardware_id: record.hardware_id,
            priority: Priority::new(record.priority as u8),
            idle_time: Duration::from_nanos(record.idle_time),
            timer_interrupts: record.timer_interrupts,
        }
    }
}

/// The machine's memory, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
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

impl MemoryInfo {
    pub(super) fn from_record(record: &record::MemoryInfo) -> Self {
        let record::MemoryInfo { total, free, heap_total, heap_free, .. } = *record;
        Self { total, free, heap_total, heap_free }
    }
}

/// One thread.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct ThreadInfo {
    /// A number that no other thread has had since boot.
    pub id: u64,
    /// Its process, unless it is the kernel's.
    pub process: Option<ProcessId>,
    /// What it is doing.
    pub state: ThreadState,
    /// Its own priority.
    pub priority: Priority,
    /// Its priority with what it inherits.
    pub effective_priority: Priority,
    /// The CPU that it runs on, or ran on last.
    pub cpu: CpuId,
    /// The CPUs that it may use.
    pub affinity: CpuSet,
    /// How long it has run.
    pub cpu_time: Duration,
    /// The releases of its periodic loops that it has missed.
    pub missed_deadlines: u64,
    name: [u8; 16],
}

impl ThreadInfo {
    /// Its name, which may be empty.
    pub fn name(&self) -> &str {
        record::name(&self.name)
    }

    pub(crate) fn from_record(record: &record::ThreadInfo) -> Self {
        Self {
            id: record.id,
            process: ProcessId::from_raw(record.process),
            state: ThreadState::from_raw(record.state.into()).unwrap_or(ThreadState::Blocked),
            priority: Priority::new(record.priority),
            effective_priority: Priority::new(record.effective_priority),
            cpu: CpuId::wrapping(record.cpu.into()),
            affinity: CpuSet::from_bits(record.affinity),
            cpu_time: Duration::from_nanos(record.cpu_time),
            missed_deadlines: record.missed_deadlines,
            name: record.name,
        }
    }
}

/// One process of the system.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct ProcessInfo {
    /// Its current or last run, if it has had one.
    pub id: Option<ProcessId>,
    /// Where it is in its life.
    pub state: ProcessState,
    /// How it ended last, if it ever has.
    pub ending: Option<Ending>,
    /// The priority of its first thread.
    pub priority: Priority,
    /// The highest priority that it may give a thread.
    pub ceiling: Priority,
    /// The online CPUs that it may use.
    pub cpus: CpuSet,
    /// The bytes charged to it.
    pub memory_used: u64,
    /// The bytes that may be charged to it.
    pub memory_quota: u64,
    /// Its period.
    pub period: Option<Duration>,
    /// The CPU time that it may use in each period.
    pub budget: Option<Duration>,
    name: [u8; 32],
}

impl ProcessInfo {
    /// Its name in `system.toml`.
    pub fn name(&self) -> &str {
        record::name(&self.name)
    }

    pub(crate) fn from_record(record: &record::ProcessInfo) -> Self {
        let duration = |nanos| (nanos != 0).then(|| Duration::from_nanos(nanos));
        let cause = Cause::from_raw(record.cause.into()).unwrap_or(Cause::Trap);
        let ending = Ending { cause, detail: record.detail, pc: record.pc };
        Self {
            id: ProcessId::from_raw(record.id),
            state: ProcessState::from_raw(record.state.into()).unwrap_or(ProcessState::Running),
            ending: (cause != Cause::None).then_some(ending),
            priority: Priority::new(record.priority),
            ceiling: Priority::new(record.ceiling),
            cpus: CpuSet::from_bits(record.cpus),
            memory_used: record.memory_used,
            memory_quota: record.memory_quota,
            period: duration(record.period),
            budget: duration(record.budget),
            name: record.name,
        }
    }
}

/// How a process ended. It prints as, for example, `page fault at 0x0, pc 0x201234`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Ending {
    /// Why.
    pub cause: Cause,
    /// The exit code, address or period that goes with the cause.
    pub detail: u64,
    /// The instruction that faulted.
    pub pc: u64,
}

impl Ending {
    /// Whether it was a fault, an expired watchdog, or an exit code other than 0.
    pub fn is_failure(&self) -> bool {
        !matches!((self.cause, self.detail), (Cause::Exited, 0) | (Cause::Stopped, _))
    }
}

impl fmt::Display for Ending {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { cause, detail, pc } = self;
        match cause {
            Cause::Stopped => write!(f, "{cause}"),
            Cause::Exited => write!(f, "{cause} with code {detail}"),
            Cause::Watchdog => {
                write!(f, "{cause}: no check-in for {} ms", detail / 1_000_000)
            }
            Cause::PageFault | Cause::StackOverflow => {
                write!(f, "{cause} at {detail:#x}, pc {pc:#x}")
            }
            _ => write!(f, "{cause}, pc {pc:#x}"),
        }
    }
}

/// One routed interrupt line.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct InterruptInfo {
    /// The line.
    pub gsi: Gsi,
    /// Which of the listed CPUs take it.
    pub delivery: Delivery,
    /// The listed CPUs.
    pub cpus: CpuSet,
    /// Whether it is level-triggered.
    pub level: bool,
    /// Whether it is active low.
    pub active_low: bool,
    /// Whether it is masked for storming.
    pub stormed: bool,
    /// The PCI function that sends it as a message, by MSI or MSI-X.
    pub sender: Option<PciAddress>,
    counts: [u64; MAX_CPUS],
}

impl InterruptInfo {
    /// How often the hardware has interrupted `cpu` for it.
    pub fn count(&self, cpu: CpuId) -> u64 {
        self.counts[cpu.index()]
    }

    pub(super) fn from_record(record: &record::InterruptInfo) -> Self {
        let mut sender = [0; 2];
        let has_sender =
            sys::inspect(Topic::InterruptSender, record.gsi.into(), &mut sender).is_ok();
        Self {
            gsi: Gsi(record.gsi),
            delivery: Delivery::from_raw(record.delivery.into()).unwrap_or(Delivery::Fixed),
            cpus: CpuSet::from_bits(record.cpus),
            level: record.level != 0,
            active_low: record.active_low != 0,
            stormed: record.stormed != 0,
            sender: has_sender.then(|| PciAddress(u16::from_ne_bytes(sender))),
            counts: record.counts,
        }
    }
}
