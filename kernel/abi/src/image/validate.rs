//! The rules that a manifest must keep. The tool that builds an image and the kernel both apply them.

use core::fmt;
use core::mem::discriminant;
use core::ops::RangeInclusive;

use super::{
    Grant, Line, MAX_DMA, MAX_MESSAGES, MAX_SOCKETS, MIN_WATCHDOG, Manifest, PortUse, Process,
};
use super::{MAX_ARGUMENTS, MAX_GRANTS, MAX_MAPPING, MAX_NAME, MAX_PROCESSES, MAX_REGIONS};
use crate::syscall::{MAX_STACK, MIN_INTERVAL, PAGE_SIZE};
use crate::{Gsi, Priority, Privileges};

/// Whether `name` may name a process, region or grant: 1 to [`MAX_NAME`] ASCII letters, digits,
/// `-`, `_` or `.`.
pub fn is_valid_name(name: &str) -> bool {
    (1..=MAX_NAME).contains(&name.len())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
}

/// A broken rule, and where.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Invalid<'a> {
    /// The process or region, or nothing if the rule concerns the whole system.
    pub owner: &'a str,
    /// The process's grant, if the rule concerns one.
    pub grant: Option<Grant<'a>>,
    /// The rule.
    pub problem: Problem<'a>,
}

/// A rule that a manifest breaks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Problem<'a> {
    /// The name fails [`is_valid_name`].
    BadName,
    /// The name is used twice.
    DuplicateName,
    /// The field of this name is out of its range.
    OutOfRange(&'static str),
    /// The grant names a service or region that does not exist.
    Unknown,
    /// The process of this name has claimed the same resource.
    ClaimedBy(&'a str),
    /// The process has a watchdog, and no other process supervises it.
    Unsupervised,
}

impl fmt::Display for Invalid<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.owner.is_empty() {
            write!(f, "`{}`: ", self.owner)?;
        }
        if let Some(grant) = self.grant {
            write!(f, "grant `{}`: ", grant.name())?;
        }
        match self.problem {
            Problem::BadName => {
                write!(f, "a name is 1 to {MAX_NAME} ASCII letters, digits, `-`, `_` or `.`")
            }
            Problem::DuplicateName => f.write_str("the name is used twice"),
            Problem::OutOfRange(field) => write!(f, "{field} is out of range"),
            Problem::Unknown => f.write_str("the system has no such service or region"),
            Problem::ClaimedBy(other) => write!(f, "already claimed by `{other}`"),
            Problem::Unsupervised => f.write_str("it needs another process that is the supervisor"),
        }
    }
}

type Check<'a> = Result<(), Problem<'a>>;

fn require(holds: bool, problem: Problem<'_>) -> Check<'_> {
    if holds { Ok(()) } else { Err(problem) }
}

fn in_range(holds: bool, field: &'static str) -> Check<'static> {
    require(holds, Problem::OutOfRange(field))
}

impl<'a> Manifest<'a> {
    /// Finds the first rule that the manifest breaks.
    pub fn validate(&self) -> Result<(), Invalid<'a>> {
        let at = |owner, grant| move |problem| Invalid { owner, grant, problem };
        in_range((1..=MAX_PROCESSES).contains(&self.processes.len()), "the number of processes")
            .map_err(at("", None))?;
        in_range(self.regions.len() <= MAX_REGIONS, "the number of regions")
            .map_err(at("", None))?;
        for (position, region) in self.regions.iter().enumerate() {
            let taken = self.regions[..position].iter().any(|other| other.name == region.name);
            check_name(region.name, taken)
                .and(in_range((1..=MAX_MAPPING).contains(&region.size), "size"))
                .map_err(at(region.name, None))?;
        }
        for (position, process) in self.processes.iter().enumerate() {
            let earlier = &self.processes[..position];
            check_process(process, earlier).map_err(at(process.name, None))?;
            for (position, grant) in process.grants.iter().enumerate() {
                let siblings = &process.grants[..position];
                let rivals = earlier
                    .iter()
                    .map(|other| (other.name, &other.grants[..]))
                    .chain([(process.name, siblings)]);
                check_name(grant.name(), siblings.iter().any(|other| same_name(grant, other)))
                    .and_then(|()| self.check_grant(process, grant))
                    .and_then(|()| check_claim(grant, rivals))
                    .map_err(at(process.name, Some(*grant)))?;
            }
        }
        Ok(())
    }

    fn check_grant(&self, process: &Process, grant: &Grant) -> Check<'static> {
        match *grant {
            Grant::Call(name) => require(
                self.processes.iter().any(|process| process.grants.contains(&Grant::Serve(name))),
                Problem::Unknown,
            ),
            Grant::Region { name, .. } => {
                require(self.regions.iter().any(|region| region.name == name), Problem::Unknown)
            }
            Grant::Interrupt { line: Line::Isa(irq), .. } => in_range(irq < 16, "the ISA line"),
            Grant::Ports { first, last, .. } => in_range(first <= last, "the last port"),
            Grant::Mmio { address, size, .. } => {
                in_range((1..=MAX_MAPPING).contains(&size), "size").and(in_range(
                    address % PAGE_SIZE as u64 == 0 && address.checked_add(size).is_some(),
                    "address",
                ))
            }
            Grant::Watchdog { period } => {
                let is_supervised = !supervises(process) && self.processes.iter().any(supervises);
                in_range(period >= MIN_WATCHDOG, "its period")
                    .and(require(is_supervised, Problem::Unsupervised))
            }
            Grant::BusMaster { size, messages, .. } => {
                in_range(size <= MAX_DMA && size < process.memory, "dma")
                    .and(in_range(messages <= MAX_MESSAGES, "msi"))
            }
            Grant::NetworkPorts { first, last, .. } => {
                in_range(0 < first && first <= last, "a port")
            }
            Grant::Sockets(count) => in_range((1..=MAX_SOCKETS).contains(&count), "their number"),
            _ => Ok(()),
        }
    }
}

fn supervises(process: &Process) -> bool {
    process.privileges.contains(Privileges::SUPERVISE)
}

fn check_name(name: &str, taken: bool) -> Check<'static> {
    require(is_valid_name(name), Problem::BadName).and(require(!taken, Problem::DuplicateName))
}

fn check_process<'a>(process: &Process, earlier: &[Process<'a>]) -> Check<'a> {
    check_name(process.name, earlier.iter().any(|other| other.name == process.name))?;
    in_range(process.priority >= Priority::MIN, "priority")?;
    in_range(process.ceiling >= process.priority, "ceiling")?;
    in_range(!process.cpus.is_empty(), "cpus")?;
    in_range(process.period == 0 || process.period >= MIN_INTERVAL, "period")?;
    in_range(
        process.budget == 0 || (MIN_INTERVAL..=process.period).contains(&process.budget),
        "budget",
    )?;
    in_range((PAGE_SIZE as u64..=MAX_STACK as u64).contains(&process.stack), "stack")?;
    in_range(process.memory > process.stack, "memory")?;
    in_range(process.arguments.len() <= MAX_ARGUMENTS, "the length of args")?;
    in_range(process.grants.len() <= MAX_GRANTS, "the number of grants")?;
    match earlier.iter().find(|other| supervises(other)) {
        Some(other) if supervises(process) => Err(Problem::ClaimedBy(other.name)),
        _ => Ok(()),
    }
}

/// Whether a lookup by name could not tell two grants of one process apart.
fn same_name(one: &Grant, other: &Grant) -> bool {
    let same_kind = discriminant(one) == discriminant(other)
        || (one.ports().is_some() && other.ports().is_some())
        || (one.line().is_some() && other.line().is_some());
    // Ranges of ports are looked up by number.
    same_kind && one.name() == other.name() && !matches!(one, Grant::NetworkPorts { .. })
}

fn check_claim<'a, 'g>(
    grant: &Grant,
    mut rivals: impl Iterator<Item = (&'a str, &'g [Grant<'g>])>,
) -> Check<'a> {
    // Most grants of a large system are these, which any number of processes may have.
    if matches!(grant, Grant::Call(_) | Grant::Region { .. }) {
        return Ok(());
    }
    match rivals.find(|(_, grants)| grants.iter().any(|other| conflict(grant, other))) {
        Some((rival, _)) => Err(Problem::ClaimedBy(rival)),
        None => Ok(()),
    }
}

fn conflict(one: &Grant, other: &Grant) -> bool {
    let same_ports = one
        .ports()
        .zip(other.ports())
        .is_some_and(|(a, b)| a.start() <= b.end() && b.start() <= a.end());
    let same_line = one.line().zip(other.line()).is_some_and(|(a, b)| a.0 == b.0 && !(a.1 && b.1));
    let same_otherwise = match (*one, *other) {
        (Grant::Serve(a), Grant::Serve(b)) => a == b,
        (
            Grant::Mmio { address: a, size: a_size, .. },
            Grant::Mmio { address: b, size: b_size, .. },
        ) => a < b + b_size && b < a + a_size,
        (
            Grant::Pci { vendor, device, instance, .. },
            Grant::Pci { vendor: v, device: d, instance: i, .. },
        ) => (vendor, device, instance) == (v, d, i),
        (
            Grant::NetworkPorts { usage, first, last },
            Grant::NetworkPorts { usage: u, first: f, last: l },
        ) => usage == u && usage != PortUse::Connect && first <= l && f <= last,
        _ => false,
    };
    same_ports || same_line || same_otherwise
}

impl Grant<'_> {
    /// The I/O ports that the grant gives.
    pub fn ports(&self) -> Option<RangeInclusive<u16>> {
        match *self {
            Self::Device(device) => Some(device.ports()),
            Self::Ports { first, last, .. } => Some(first..=last),
            _ => None,
        }
    }

    /// The line, if no firmware override moves it, and whether it is shared. The kernel checks
    /// again when the line is bound.
    fn line(&self) -> Option<(Gsi, bool)> {
        match *self {
            Self::Device(device) => device.isa_irq().map(|irq| (Gsi(irq.into()), false)),
            Self::Interrupt { line: Line::Isa(irq), shared, .. } => Some((Gsi(irq.into()), shared)),
            Self::Interrupt { line: Line::Gsi(gsi), shared, .. } => Some((gsi, shared)),
            _ => None,
        }
    }
}
