//! The commands, and their syntax.

use pawl::net::Ipv4Addr;
use pawl::prelude::*;
use pawl::{CpuId, CpuSet, Delivery, Gsi, Priority};

/// Each command's syntax, and what it does.
pub const HELP: &[(&str, &str)] = &[
    ("help", "list the commands"),
    ("echo TEXT", "print the text"),
    ("uptime", "show the time since boot"),
    ("date", "show the date and time"),
    ("log", "show the log"),
    ("cpus", "list the CPUs"),
    ("ps", "list the threads, their stacks, and what each waits for"),
    ("jobs", "show the longest execution and response of each periodic process"),
    ("mem", "show free memory, and what each process holds"),
    ("pci", "list the functions on the PCI bus"),
    ("net", "show the network's addresses and counters"),
    ("ping ADDRESS", "send an echo request, and wait up to three seconds for the reply"),
    ("irq", "list the routed interrupts, with a count for each CPU"),
    ("irq route GSI fixed|lowest CPUS", "change a route; CPUS is a list such as 0,2-3"),
    ("load CPU PRIORITY", "start a busy thread on that CPU, at a priority from 1 to 255"),
    ("load off", "end all busy threads"),
    ("start NAME", "start a process"),
    ("stop NAME", "stop a process"),
    ("restart NAME", "start a process afresh"),
    ("reboot", "restart the machine"),
    ("poweroff", "switch the machine off"),
];

#[derive(Debug, PartialEq, Eq)]
pub enum Command<'a> {
    Nothing,
    Help,
    Echo(&'a str),
    Uptime,
    Date,
    Log,
    Cpus,
    Threads,
    Jobs,
    Memory,
    Pci,
    Network,
    Ping(Ipv4Addr),
    Interrupts,
    Route(Gsi, Delivery, CpuSet),
    Load(CpuId, Priority),
    LoadOff,
    Start(&'a str),
    Stop(&'a str),
    Restart(&'a str),
    Reboot,
    PowerOff,
}

/// The command on a line, or what is wrong with it.
pub fn parse(line: &str) -> Result<Command<'_>, String> {
    // The longest command has five words, so a sixth is enough to refuse the line.
    let words: Vec<&str> = line.split_whitespace().take(6).collect();
    Ok(match words[..] {
        [] => Command::Nothing,
        ["help"] => Command::Help,
        ["echo", ..] => Command::Echo(line.trim_start()["echo".len()..].trim_start()),
        ["uptime"] => Command::Uptime,
        ["date"] => Command::Date,
        ["log"] => Command::Log,
        ["cpus"] => Command::Cpus,
        ["ps"] => Command::Threads,
        ["jobs"] => Command::Jobs,
        ["mem"] => Command::Memory,
        ["pci"] => Command::Pci,
        ["net"] => Command::Network,
        ["ping", address] => {
            Command::Ping(address.parse().map_err(|_| {
                format!("ping: {} is not an address such as 10.0.2.2", quote(address))
            })?)
        }
        ["reboot"] => Command::Reboot,
        ["irq"] => Command::Interrupts,
        ["irq", "route", gsi, delivery, cpus] => Command::Route(
            Gsi(gsi.parse().map_err(|_| format!("irq: {} is not a GSI number", quote(gsi)))?),
            match delivery {
                "fixed" => Delivery::Fixed,
                "lowest" => Delivery::Lowest,
                _ => return Err(format!("irq: {} is neither fixed nor lowest", quote(delivery))),
            },
            cpus.parse().map_err(|error| format!("irq: {}: {error}", quote(cpus)))?,
        ),
        ["load", "off"] => Command::LoadOff,
        ["load", cpu, priority] => Command::Load(
            (cpu.parse().ok().and_then(CpuId::new))
                .ok_or_else(|| format!("load: {} is not a CPU; `cpus` lists them", quote(cpu)))?,
            (priority.parse().ok().filter(|&level| level > 0).map(Priority::new)).ok_or_else(
                || format!("load: {} is not a priority from 1 to 255", quote(priority)),
            )?,
        ),
        ["start", name] => Command::Start(name),
        ["stop", name] => Command::Stop(name),
        ["restart", name] => Command::Restart(name),
        ["poweroff"] => Command::PowerOff,
        [name, ..] => return Err(misuse(name)),
    })
}

/// A word of the user's, shortened if need be, for an error message.
pub fn quote(word: &str) -> String {
    match word.char_indices().nth(40) {
        Some((cut, _)) => format!("`{}...`", &word[..cut]),
        None => format!("`{word}`"),
    }
}

fn misuse(name: &str) -> String {
    let name_of = |syntax: &'static str| syntax.split(' ').next().unwrap_or(syntax);
    let syntaxes = HELP.iter().map(|&(syntax, _)| syntax);
    let forms: Vec<_> = syntaxes.clone().filter(|&syntax| name_of(syntax) == name).collect();
    if !forms.is_empty() {
        return format!("usage: {}", forms.join("\n   or: "));
    }
    let typed = name.to_ascii_lowercase();
    let hint = match syntaxes.map(name_of).find(|known| resembles(&typed, known)) {
        Some(known) => format!("did you mean `{known}`?"),
        None => "`help` lists the commands".into(),
    };
    format!("unknown command {}; {hint}", quote(name))
}

/// Whether one letter added, dropped or changed, or two swapped, is all that sets the words apart.
fn resembles(one: &str, other: &str) -> bool {
    let (mut one, mut other) = (one.as_bytes(), other.as_bytes());
    while !one.is_empty() && one.first() == other.first() {
        (one, other) = (&one[1..], &other[1..]);
    }
    while !one.is_empty() && one.last() == other.last() {
        (one, other) = (&one[..one.len() - 1], &other[..other.len() - 1]);
    }
    matches!((one, other), ([] | [_], [] | [_])) || (one.len() == 2 && one.iter().rev().eq(other))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arguments_are_parsed() {
        assert_eq!(parse("  "), Ok(Command::Nothing));
        assert_eq!(parse(" echo  a  b"), Ok(Command::Echo("a  b")));
        assert_eq!(parse("echo"), Ok(Command::Echo("")));
        let cpus = CpuSet::from_bits(0b1101);
        assert_eq!(
            parse("irq route 4 lowest 0,2-3"),
            Ok(Command::Route(Gsi(4), Delivery::Lowest, cpus))
        );
        assert_eq!(parse("load 0 255"), Ok(Command::Load(CpuId::BOOT, Priority::MAX)));
    }

    #[test]
    fn errors_name_their_cause() {
        for (line, error) in [
            ("load", "usage: load CPU PRIORITY\n   or: load off"),
            ("load 0 0", "load: `0` is not a priority from 1 to 255"),
            ("load 0 256", "load: `256` is not a priority from 1 to 255"),
            ("load 64 1", "load: `64` is not a CPU; `cpus` lists them"),
            ("irq route x fixed 0", "irq: `x` is not a GSI number"),
            ("irq route 4 any 0", "irq: `any` is neither fixed nor lowest"),
            ("irq route 4 fixed 3-1", "irq: `3-1`: a range of CPUs must not end below its start"),
            ("irq route 4 fixed 0 1", "usage: irq\n   or: irq route GSI fixed|lowest CPUS"),
            ("poweroff now", "usage: poweroff"),
            ("hlep", "unknown command `hlep`; did you mean `help`?"),
            ("CPU", "unknown command `CPU`; did you mean `cpus`?"),
            ("échelle", "unknown command `échelle`; `help` lists the commands"),
        ] {
            assert_eq!(parse(line), Err(error.into()));
        }
    }
}
