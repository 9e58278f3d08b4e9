//! The keys of `system.toml`, which `docs/system.md` describes, and their defaults.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::PathBuf;

use pawl_abi::board::Device;
use pawl_abi::image::{self, Grant, Line, Polarity, PortUse, Restart, Route, Trigger};
use pawl_abi::{CpuSet, Delivery, Gsi, Priority, Privileges};
use serde::Deserialize;
use toml::Spanned;

use super::named::{Access, Named};
use crate::setup::Float;
use crate::values::{Bytes, CpuList, Level, Nanoseconds, Picoseconds, PortRange};

const DEFAULT_PRIORITY: Priority = Priority::new(100);
const DEFAULT_MEMORY: u64 = 4 << 20;
const DEFAULT_STACK: u64 = 64 << 10;

/// The service that a `network` table lets a process call.
pub const NET: &str = "net";

pub type Name = Spanned<String>;
pub type Table<T> = BTreeMap<Name, T>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct File {
    #[serde(default)]
    pub stock: Vec<Name>,
    pub instruction_time: Option<Picoseconds>,
    #[serde(default)]
    pub process: Table<Process>,
    #[serde(default)]
    pub region: Table<Region>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table with `size`")]
pub struct Region {
    pub size: Spanned<Bytes>,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table of the form [process.NAME]")]
pub struct Process {
    /// Only a table that adjusts a stock process may leave it out.
    #[serde(rename = "crate", default = "no_crate")]
    pub folder: Spanned<PathBuf>,
    pub bin: Option<Name>,
    args: Option<Spanned<String>>,
    priority: Option<Level>,
    pub(super) ceiling: Option<Spanned<Level>>,
    cpus: Option<CpuList>,
    period: Option<Spanned<Nanoseconds>>,
    budget: Option<Spanned<Nanoseconds>>,
    memory: Option<Spanned<Bytes>>,
    stack: Option<Spanned<Bytes>>,
    restart: Option<Named<Restart>>,
    pub(super) watchdog: Option<Spanned<Nanoseconds>>,
    autostart: Option<bool>,
    await_check_in: Option<Spanned<bool>>,
    float: Option<Named<Float>>,
    serves: Option<Vec<Name>>,
    pub(super) calls: Option<Vec<Name>>,
    privileges: Option<Spanned<Vec<Named<Privileges>>>>,
    network: Option<Network>,
    devices: Option<Vec<Spanned<Named<Device>>>>,
    #[serde(default)]
    interrupts: Table<Interrupt>,
    #[serde(default)]
    ports: Table<PortRange>,
    #[serde(default)]
    mmio: Table<Mmio>,
    #[serde(default)]
    pci: Table<Pci>,
    #[serde(default)]
    pub regions: Table<Named<Access>>,
    // The image has none of these. They are what the analysis needs to know besides.
    pub deadline: Option<Spanned<Nanoseconds>>,
    pub paced: Option<Spanned<bool>>,
    #[serde(default)]
    pub costs: Table<Nanoseconds>,
    #[serde(default)]
    pub calls_per_job: Table<u32>,
    #[serde(default)]
    pub interrupt_rates: Table<u32>,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table with `isa` or `gsi`")]
struct InterruptKeys {
    isa: Option<u8>,
    gsi: Option<u32>,
    trigger: Option<Named<Trigger>>,
    polarity: Option<Named<Polarity>>,
    #[serde(default)]
    shared: bool,
    delivery: Option<Named<Delivery>>,
    cpus: Option<CpuList>,
}

#[derive(Clone, Deserialize)]
#[serde(try_from = "InterruptKeys")]
struct Interrupt {
    line: Line,
    keys: InterruptKeys,
}

impl TryFrom<InterruptKeys> for Interrupt {
    type Error = &'static str;

    fn try_from(keys: InterruptKeys) -> Result<Self, Self::Error> {
        match (keys.isa, keys.gsi) {
            (Some(irq), None) => Ok(Self { line: Line::Isa(irq), keys }),
            (None, Some(gsi)) => Ok(Self { line: Line::Gsi(Gsi(gsi)), keys }),
            _ => Err("an interrupt needs either `isa` or `gsi`"),
        }
    }
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table with `address` and `size`")]
struct Mmio {
    address: u64,
    size: Bytes,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table with `vendor` and `device`")]
struct Pci {
    vendor: u16,
    device: u16,
    #[serde(default)]
    instance: u8,
    gsi: Option<u32>,
    delivery: Option<Named<Delivery>>,
    cpus: Option<CpuList>,
    dma: Option<Bytes>,
    msi: Option<u8>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(
    default,
    deny_unknown_fields,
    expecting = "a table with `tcp`, `udp`, `connect` or `sockets`"
)]
struct Network {
    tcp: Vec<Spanned<PortRange>>,
    udp: Vec<Spanned<PortRange>>,
    connect: Vec<Spanned<PortRange>>,
    sockets: Option<Spanned<u16>>,
}

impl Network {
    fn grants(&self) -> Vec<(Range<usize>, Grant<'static>)> {
        let mut grants = Vec::new();
        for (usage, ranges) in [
            (PortUse::Tcp, &self.tcp),
            (PortUse::Udp, &self.udp),
            (PortUse::Connect, &self.connect),
        ] {
            grants.extend(ranges.iter().map(|range| {
                let PortRange { first, last } = *range.get_ref();
                (range.span(), Grant::NetworkPorts { usage, first, last })
            }));
        }
        grants.extend(
            self.sockets.iter().map(|count| (count.span(), Grant::Sockets(*count.get_ref()))),
        );
        grants
    }
}

fn no_crate() -> Spanned<PathBuf> {
    Spanned::new(0..0, PathBuf::new())
}

impl Process {
    pub fn has_crate(&self) -> bool {
        !self.folder.span().is_empty()
    }

    pub fn float(&self) -> Float {
        self.float.map(|float| float.0).unwrap_or_default()
    }

    /// Takes each value and list that `changes` has, and each entry of its tables.
    pub fn adjust(&mut self, changes: Self) {
        macro_rules! take {
            ($($value:ident)*; $($table:ident)*) => {
                // Naming every key makes the compiler ask what becomes of a new one.
                let Self { folder: _, bin: _, $($value,)* $($table,)* } = changes;
                $(self.$value = $value.or(self.$value.take());)*
                $(for (name, entry) in $table {
                    // An insertion alone would keep the old name, with its span.
                    self.$table.remove(&name);
                    self.$table.insert(name, entry);
                })*
            };
        }
        take! {
            args priority ceiling cpus period budget memory stack restart watchdog autostart float
            deadline paced await_check_in serves calls privileges network devices;
            interrupts ports mmio pci regions costs calls_per_job interrupt_rates
        }
    }

    pub fn drop_pc_grants(&mut self) {
        self.ports.clear();
        self.interrupts.retain(|_, interrupt| !matches!(interrupt.line, Line::Isa(_)));
    }

    /// The process as the image describes it.
    pub fn describe<'a>(&'a self, name: &'a str, program: u32) -> image::Process<'a> {
        let priority = self.priority.map_or(DEFAULT_PRIORITY, |level| level.0);
        let privileges = self.privileges.iter().flat_map(Spanned::get_ref);
        image::Process {
            name,
            program,
            arguments: self.args.as_ref().map_or("", |args| args.get_ref()),
            priority,
            ceiling: given(&self.ceiling).map_or(priority, |level| level.0),
            cpus: self.cpus.map_or(CpuSet::ALL, |list| list.0),
            period: given(&self.period).map_or(0, |time| time.0),
            budget: given(&self.budget).map_or(0, |time| time.0),
            memory: given(&self.memory).map_or(DEFAULT_MEMORY, |size| size.0),
            stack: given(&self.stack).map_or(DEFAULT_STACK, |size| size.0),
            restart: self.restart.map_or(Restart::Never, |policy| policy.0),
            autostart: self.autostart.unwrap_or(true),
            privileges: privileges.fold(Privileges::NONE, |all, one| all | one.0),
            grants: self.grants().into_iter().map(|(_, grant)| grant).collect(),
        }
    }

    /// Each grant and where it is written, in the file's order.
    pub fn grants(&self) -> Vec<(Range<usize>, Grant<'_>)> {
        let mut grants = Vec::new();
        grants.extend(
            self.serves.iter().flatten().map(|name| (name.span(), Grant::Serve(name.get_ref()))),
        );
        grants.extend(
            self.calls.iter().flatten().map(|name| (name.span(), Grant::Call(name.get_ref()))),
        );
        grants.extend(
            self.devices.iter().flatten().map(|one| (one.span(), Grant::Device(one.get_ref().0))),
        );
        grants.extend(each(&self.interrupts, |name, Interrupt { line, keys }| Grant::Interrupt {
            name,
            line: *line,
            trigger: keys.trigger.map(|trigger| trigger.0),
            polarity: keys.polarity.map(|polarity| polarity.0),
            shared: keys.shared,
            route: route(keys.delivery, keys.cpus),
        }));
        grants.extend(each(&self.ports, |name, &PortRange { first, last }| Grant::Ports {
            name,
            first,
            last,
        }));
        grants.extend(each(&self.mmio, |name, &Mmio { address, size }| Grant::Mmio {
            name,
            address,
            size: size.0,
        }));
        for (name, &Pci { vendor, device, instance, gsi, delivery, cpus, dma, msi }) in &self.pci {
            let (span, name, route) = (name.span(), name.get_ref(), route(delivery, cpus));
            grants.push((span.clone(), Grant::Pci { name, vendor, device, instance, route }));
            let (size, messages) = (dma.map_or(0, |size| size.0), msi.unwrap_or(0));
            if size > 0 || messages > 0 {
                grants.push((span.clone(), Grant::BusMaster { name, size, messages }));
            }
            // The `pci` service knows such a grant for the function's line by its name.
            let line = gsi.map(|gsi| Grant::Interrupt {
                name,
                line: Line::Gsi(Gsi(gsi)),
                trigger: Some(Trigger::Level),
                polarity: None,
                shared: true,
                route,
            });
            grants.extend(line.map(|line| (span, line)));
        }
        grants.extend(each(&self.regions, |name, access| Grant::Region {
            name,
            writable: access.0 == Access::Write,
        }));
        let watchdog = self.watchdog.iter();
        grants.extend(watchdog.map(|at| (at.span(), Grant::Watchdog { period: at.get_ref().0 })));
        let awaited = self.await_check_in.iter().filter(|key| *key.get_ref());
        grants.extend(awaited.map(|key| (key.span(), Grant::Awaited)));
        if let Some(network) = self.network.as_ref().map(Network::grants) {
            let is_client = grants.iter().any(|(_, grant)| *grant == Grant::Call(NET));
            let span = network.first().map_or(self.folder.span(), |(span, _)| span.clone());
            grants.extend(
                (!is_client).then_some((span, Grant::Call(NET))).into_iter().chain(network),
            );
        }
        grants.sort_by_key(|(span, _)| span.start);
        grants
    }

    /// Where the key is that the image's rules call `field`, if the file gives it.
    pub fn span_of(&self, field: &str) -> Option<Range<usize>> {
        match field {
            "ceiling" => self.ceiling.as_ref().map(Spanned::span),
            "period" => self.period.as_ref().map(Spanned::span),
            "budget" => self.budget.as_ref().map(Spanned::span),
            "memory" => self.memory.as_ref().or(self.stack.as_ref()).map(Spanned::span),
            "stack" => self.stack.as_ref().map(Spanned::span),
            "the length of args" => self.args.as_ref().map(Spanned::span),
            "privileges" => self.privileges.as_ref().map(Spanned::span),
            _ => None,
        }
    }

    /// A time that is written as zero, which the image would take for no limit.
    pub fn zero_time(&self) -> Option<&'static str> {
        let is_zero = |time| given(time).is_some_and(|time: Nanoseconds| time.0 == 0);
        [("period", &self.period), ("budget", &self.budget)]
            .into_iter()
            .find_map(|(field, time)| is_zero(time).then_some(field))
    }
}

fn given<T: Copy>(key: &Option<Spanned<T>>) -> Option<T> {
    key.as_ref().map(|value| *value.get_ref())
}

fn each<'a, T>(
    table: &'a Table<T>,
    grant: impl Fn(&'a str, &'a T) -> Grant<'a>,
) -> impl Iterator<Item = (Range<usize>, Grant<'a>)> {
    table.iter().map(move |(name, value)| (name.span(), grant(name.get_ref(), value)))
}

fn route(delivery: Option<Named<Delivery>>, cpus: Option<CpuList>) -> Route {
    Route {
        delivery: delivery.map_or(Route::DEFAULT.delivery, |mode| mode.0),
        cpus: cpus.map_or(Route::DEFAULT.cpus, |list| list.0),
    }
}
