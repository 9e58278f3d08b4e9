//! Says what a process lacks, and what to write in `system.toml`.
//!
//! The program may do well without it, so these lines are no warnings.

use core::fmt::{self, Display, Formatter, from_fn};

use pawl_abi::board::Device;
use pawl_abi::image::{MAX_NAME, is_valid_name, nearest_name};
use pawl_abi::info::{self, GrantInfo};
use pawl_abi::syscall::{Call, Event, Topic};
use pawl_abi::{GrantKind, Privileges};

use crate::advice::note;
use crate::capability::Capability;
use crate::{CpuSet, Rights, process, sys};

fn grants() -> impl Iterator<Item = GrantInfo> {
    (0..).map_while(|position| sys::inspect_record(Topic::OwnGrant, position).ok().map(|it| it.0))
}

fn is_kind(grant: &GrantInfo, kind: GrantKind) -> bool {
    grant.kind == kind as u8
}

/// The key of `system.toml` that gives grants of this kind.
fn key(kind: GrantKind) -> &'static str {
    match kind {
        GrantKind::Serve => "serves",
        GrantKind::Call => "calls",
        GrantKind::Interrupt => "interrupts",
        GrantKind::Ports => "ports",
        GrantKind::Region => "regions",
        GrantKind::Mmio => "mmio",
        GrantKind::Pci | GrantKind::Dma => "pci",
        _ => "devices",
    }
}

/// Where the calling process is declared.
fn own_table() -> impl Display {
    from_fn(|f| write!(f, "[process.{}] in system.toml", toml_key(process::info().name())))
}

fn toml_key(name: &str) -> impl Display {
    let quote = if name.contains('.') { "\"" } else { "" };
    from_fn(move |f| write!(f, "{quote}{name}{quote}"))
}

fn has(kind: GrantKind) -> bool {
    grants().any(|grant| is_kind(&grant, kind))
}

/// Says to add `name` to a list. TOML refuses a key that is written twice, so it matters whether the
/// process has that list already.
fn add_to_list(key: &str, name: &str, has_key: bool) -> impl Display {
    from_fn(move |f| match has_key {
        true => write!(f, "add `\"{name}\"` to the `{key}` of {}", own_table()),
        false => write!(f, "add `{key} = [\"{name}\"]` to {}", own_table()),
    })
}

/// Says to grant a service or a device.
fn add_grant(kind: GrantKind, name: &str) -> impl Display {
    from_fn(move |f| add_to_list(key(kind), name, has(kind)).fmt(f))
}

/// The process has asked for a grant by this name, and been refused.
#[cold]
#[inline(never)]
pub(crate) fn grant(kind: GrantKind, name: &str) {
    let what = match kind {
        GrantKind::Serve => "serve",
        GrantKind::Call => "call",
        GrantKind::Interrupt => "open the interrupt",
        GrantKind::Ports => "open the ports",
        GrantKind::Region => "open the region",
        GrantKind::Mmio => "open the device memory",
        _ => "open the PCI device",
    };
    let shown = name[..name.floor_char_boundary(2 * MAX_NAME)].escape_debug();
    note(format_args!("cannot {what} `{shown}`"), &from_fn(|f| grant_remedy(f, kind, name)));
}

fn grant_remedy(f: &mut Formatter, kind: GrantKind, name: &str) -> fmt::Result {
    let is_of_device = matches!(kind, GrantKind::Ports | GrantKind::Interrupt);
    let is_device = is_of_device && Device::ALL.iter().any(|device| device.name() == name);
    let opens = |grant: &GrantInfo| {
        is_kind(grant, kind) || (is_of_device && is_kind(grant, GrantKind::Device))
    };
    if let Some(grant) = grants().find(|it| opens(it) && info::name(&it.name) == name) {
        let GrantInfo { vendor, device, instance, .. } = grant;
        return match kind {
            GrantKind::Pci => write!(
                f,
                "this machine has no function {vendor:04x}:{device:04x} with instance {instance}; \
                 check the ids under {}, or give QEMU the device with `-- -device NAME`",
                own_table()
            ),
            _ => f.write_str("it is granted, but this machine has no such thing"),
        };
    }

    write!(
        f,
        "it is not among this process's `{}`; ",
        if is_device { "devices" } else { key(kind) }
    )?;
    let names = grants().filter(opens).map(|grant| crate::advice::Name(grant.name));
    let elsewhere = grants().find(|grant| info::name(&grant.name) == name);
    if let Some(nearest) = nearest_name(name, names) {
        write!(f, "did you mean `{nearest}`? If not, ")?;
    } else if let Some(other) = elsewhere.and_then(|grant| GrantKind::from_raw(grant.kind.into())) {
        write!(f, "it is among its `{}`; ", key(other))?;
    }
    if !is_valid_name(name) {
        return write!(f, "use a name of 1 to {MAX_NAME} ASCII letters, digits, `-`, `_` or `.`");
    }
    let (table, entry) = (own_table(), toml_key(name));
    let value = match kind {
        _ if is_device => return add_grant(GrantKind::Device, name).fmt(f),
        GrantKind::Serve | GrantKind::Call => return add_grant(kind, name).fmt(f),
        GrantKind::Region => "\"write\"",
        GrantKind::Interrupt => "{ isa = LINE }",
        GrantKind::Ports => "\"FIRST-LAST\"",
        GrantKind::Mmio => "{ address = ADDRESS, size = SIZE }",
        _ => "{ vendor = ID, device = ID }",
    };
    if has(kind) {
        write!(f, "add `{entry} = {value}` to the `{}` of {table}", key(kind))?;
    } else {
        write!(f, "add `{} = {{ {entry} = {value} }}` to {table}", key(kind))?;
    }
    if kind == GrantKind::Region {
        write!(f, ", and a [region.{entry}] with a `size`")?;
    }
    Ok(())
}

/// The kernel has refused to map memory for writing. That may be a region's, or have come in a message.
#[cold]
#[inline(never)]
pub(crate) fn write_access() {
    for grant in grants().filter(|grant| is_kind(grant, GrantKind::Region)) {
        let name = info::name(&grant.name);
        let region = Capability::grant(GrantKind::Region, name);
        if region.is_ok_and(|it| it.duplicate(Rights::WRITE).err() == Some(crate::Error::Denied)) {
            let (entry, table) = (toml_key(name), own_table());
            note(
                format_args!(
                    "cannot map read-only memory for writing, such as the region `{name}`"
                ),
                &format_args!(
                    "use `map_read_only`, or write `{entry} = \"write\"` in the `regions` of {table}"
                ),
            );
        }
    }
}

#[cold]
#[inline(never)]
pub(crate) fn period() {
    let remedy = format_args!("add one such as `period = \"10ms\"` to {}", own_table());
    note(format_args!("this process has no period"), &remedy);
}

/// The `pci` service has denied the function of this grant something that `key` would allow.
#[cold]
#[inline(never)]
pub(crate) fn pci_key(grant: &str, what: &str, key: fmt::Arguments) {
    let remedy = format_args!("write `{key}` in its entry among the `pci` of {}", own_table());
    note(format_args!("the PCI device `{grant}` may not {what}"), &remedy);
}

/// The `net` service has denied a port that this key of `network` would allow.
#[cold]
#[inline(never)]
pub(crate) fn port(key: &str, port: u16) {
    let remedy = format_args!("list it in `network.{key} = [{port}]` under {}", own_table());
    note(format_args!("cannot use port {port} of the network"), &remedy);
}

#[cold]
#[inline(never)]
pub(crate) fn sockets() {
    let remedy = format_args!("close one, or raise `network.sockets` under {}", own_table());
    note(format_args!("cannot open another socket"), &remedy);
}

/// Whether the kernel denies this call to a process that lacks a privilege or a device.
#[inline(always)]
pub(crate) fn is_privileged(call: Call) -> bool {
    needs(call).is_some() || matches!(call, Call::Subscribe)
}

#[inline(always)]
fn needs(call: Call) -> Option<(Privileges, &'static str, &'static str)> {
    Some(match call {
        Call::Inspect => (Privileges::INSPECT, "inspect", "inspect the system"),
        Call::Route => (Privileges::ROUTE, "route", "route an interrupt"),
        Call::PowerOff => (Privileges::POWER, "power", "power off"),
        Call::Reboot => (Privileges::POWER, "power", "reboot"),
        Call::ProcessStart | Call::ProcessStop | Call::ProcessWatch | Call::ProcessCheck => {
            (Privileges::SUPERVISE, "supervise", "supervise processes")
        }
        Call::BusMemory
        | Call::BusPorts
        | Call::BusInterrupt
        | Call::BusMaster
        | Call::BusMessage => (Privileges::BUS, "bus", "make capabilities for the bus"),
        _ => return None,
    })
}

/// The kernel has denied a privileged call, which had this in its first slot.
#[cold]
#[inline(never)]
pub(crate) fn privilege(call: Call, first_slot: u64) {
    let device = |what, name| {
        let remedy = add_grant(GrantKind::Device, name);
        note(format_args!("cannot {what} without the `{name}` device"), &remedy);
    };
    let call = match (call, Topic::from_raw(first_slot), Event::from_raw(first_slot)) {
        (Call::Inspect, Some(Topic::CenturyRegister), _) => {
            return device("find the century", "rtc");
        }
        (Call::Inspect, Some(Topic::UnshownLog), _) | (Call::Subscribe, _, Some(Event::Log)) => {
            return device("show the log", "console");
        }
        (Call::Subscribe, ..) => Call::ProcessWatch,
        _ => call,
    };
    let mut held = [0; 2];
    if let Some((privilege, name, what)) = needs(call)
        && sys::inspect(Topic::OwnPrivileges, 0, &mut held).is_ok()
        && u16::from_ne_bytes(held) & privilege.bits() == 0
    {
        let remedy = add_to_list("privileges", name, held != [0; 2]);
        note(format_args!("cannot {what} without the `{name}` privilege"), &remedy);
    }
}

/// The kernel has denied a thread this priority, these CPUs or a budget. 0 stands for what was not asked.
#[cold]
#[inline(never)]
pub(crate) fn scheduling(priority: u64, cpus: u64, budget: u64) {
    let (own, cpus, table) = (process::info(), CpuSet::from_bits(cpus), own_table());
    if priority > own.ceiling.get().into() {
        note(
            format_args!(
                "cannot give a thread priority {priority}, above the ceiling of {}",
                own.ceiling.get()
            ),
            &format_args!("write `ceiling = {priority}` in {table}"),
        );
    } else if !own.cpus.covers(cpus) {
        note(
            format_args!("cannot give a thread CPUs {cpus}, since this process has {}", own.cpus),
            &format_args!("add them to the `cpus` of {table}"),
        );
    } else if budget != 0 {
        note(
            format_args!("cannot give a thread a budget, since this process has one"),
            &format_args!("remove `budget` from {table}"),
        );
    }
}
