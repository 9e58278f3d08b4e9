//! The commands that only show something. Each returns its lines.

use pawl::prelude::*;
use pawl::services::pci;
use pawl::system::{self, ProcessState};
use pawl::time::{Duration, Instant};
use pawl::{Result, services};

use crate::command::HELP;

pub fn help() -> Vec<String> {
    HELP.iter().map(|(syntax, effect)| format!("{syntax:<33}{effect}")).collect()
}

pub fn uptime() -> Vec<String> {
    vec![format!("up {}", seconds(Instant::BOOT.elapsed()))]
}

pub fn date() -> Result<Vec<String>> {
    Ok(vec![match services::clock::Clock::open()?.now() {
        Err(pawl::Error::NotFound) => "date: this machine has no working real-time clock".into(),
        date => date?.to_string(),
    }])
}

pub fn cpus() -> Vec<String> {
    let describe = |cpu: &system::CpuInfo| {
        let (idle, timers) = (seconds(cpu.idle_time), cpu.timer_interrupts);
        let (id, apic, priority) = (cpu.id, cpu.hardware_id, cpu.priority);
        format!("cpu {id} apic {apic} priority {priority} idle {idle} timers {timers}")
    };
    system::cpus().iter().map(describe).collect()
}

pub fn threads() -> Result<Vec<String>> {
    Ok(system::thread_table()?.lines().map(String::from).collect())
}

pub fn jobs() -> Result<Vec<String>> {
    let mut lines = Vec::new();
    for (index, process) in system::processes()?.iter().enumerate() {
        let times = system::supervise::times(index)?;
        let limit = |time: Option<Duration>| {
            time.map_or("none".into(), |time| format!("{}us", time.as_micros()))
        };
        if process.period.is_some() || times.jobs > 0 {
            lines.push(format!(
                "{} jobs {} missed {} execution {}us budget {} response {}us period {}",
                process.name(),
                times.jobs,
                times.missed,
                times.longest_execution.div_ceil(1000),
                limit(process.budget),
                times.longest_response.div_ceil(1000),
                limit(process.period),
            ));
        }
    }
    if lines.is_empty() {
        lines.push("jobs: no process is periodic".into());
    }
    Ok(lines)
}

pub fn memory() -> Result<Vec<String>> {
    let memory = system::memory();
    let mut lines = vec![
        format!("total {} KiB", memory.total >> 10),
        format!("free {} KiB", memory.free >> 10),
        format!(
            "kernel heap {} of {} KiB used",
            (memory.heap_total - memory.heap_free) >> 10,
            memory.heap_total >> 10
        ),
    ];
    for process in system::processes()? {
        let (name, used, quota) = (process.name(), process.memory_used, process.memory_quota);
        lines.push(match process.state {
            ProcessState::Stopped => format!("process {name} stopped"),
            _ => format!("process {name} {} of {} KiB used", used >> 10, quota >> 10),
        });
    }
    Ok(lines)
}

pub fn interrupts() -> Result<Vec<String>> {
    let cpus = system::cpus();
    let describe = |line: &system::InterruptInfo| {
        let counts: String = cpus.iter().map(|cpu| format!(" {}", line.count(cpu.id))).collect();
        let trigger = if line.level { "level" } else { "edge" };
        let polarity = if line.active_low { "low" } else { "high" };
        let storm = if line.stormed { " masked for storming" } else { "" };
        let route = format!("gsi {} {} cpus {}", line.gsi, line.delivery, line.cpus);
        let sender = line.sender.map(|function| format!(" msi {function}")).unwrap_or_default();
        format!("{route} counts{counts} {trigger} {polarity}{sender}{storm}")
    };
    Ok(system::interrupts()?.iter().map(describe).collect())
}

pub fn pci() -> Result<Vec<String>> {
    let functions = pci::functions()?;
    if functions.is_empty() {
        return Ok(vec!["pci: this machine has no PCI bus".into()]);
    }
    let describe = |function: &pci::Function| {
        format!("{function} class {:06x} {}", function.class, class_name(function.class))
    };
    Ok(functions.iter().map(describe).collect())
}

fn class_name(class: u32) -> &'static str {
    match class >> 16 {
        0x01 => "storage",
        0x02 => "network",
        0x03 => "display",
        0x04 => "multimedia",
        0x05 => "memory",
        0x06 => "bridge",
        0x07 => "communication",
        0x08 => "system",
        0x09 => "input",
        0x0c => "serial bus",
        _ => "other",
    }
}

fn seconds(time: Duration) -> String {
    format!("{}.{:06}s", time.as_secs(), time.subsec_micros())
}
