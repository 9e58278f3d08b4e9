//! `cargo xtask madt`.

use std::path::PathBuf;

use anyhow::Result;
use pawl_abi::MAX_CPUS;
use pawl_madt::Topology;
use serde_json::{Value, json};

use crate::error::bad_input;
use crate::host;

/// Read a binary MADT with the kernel's own parser
#[derive(clap::Args)]
pub struct Args {
    /// The table, such as a copy of /sys/firmware/acpi/tables/APIC
    file: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Args {
    pub(super) fn run(self) -> Result<()> {
        let file = host::shown(&self.file);
        let bytes = host::read_input(&self.file, pawl_madt::MAX_LENGTH)?;
        let topology = pawl_madt::parse(&bytes).map_err(|error| bad_input!("{file}: {error}"))?;
        let oddities = topology.warnings.iter().map(ToString::to_string);
        for warning in oddities.chain(beyond_the_kernel(&topology)) {
            host::note(format_args!("warning: {file}: {warning}"));
        }
        if self.json {
            host::print(format_args!("{:#}", as_json(&topology)))
        } else {
            as_lines(&topology).iter().try_for_each(host::print)
        }
    }
}

/// What is right in the table, but more than the kernel uses.
fn beyond_the_kernel(topology: &Topology) -> impl Iterator<Item = String> {
    let reachable = topology.cpus.iter().filter(|cpu| cpu.apic_id < 0xff).count();
    let left_out = [
        (topology.cpus.len() - reachable, "have ids that xAPIC cannot address".to_owned()),
        (reachable.saturating_sub(MAX_CPUS), format!("are beyond the limit of {MAX_CPUS}")),
    ];
    let warn = |(count, reason)| format!("the kernel leaves out {count} CPUs that {reason}");
    left_out.into_iter().filter(|&(count, _)| count > 0).map(warn)
}

fn as_json(topology: &Topology) -> Value {
    let io_apics = topology
        .io_apics
        .iter()
        .map(|one| json!({ "id": one.id, "address": one.address, "gsi_base": one.gsi_base }));
    let overrides = topology.overrides.iter().map(|one| {
        let (polarity, trigger) = (one.polarity.to_string(), one.trigger.to_string());
        json!({ "irq": one.irq, "gsi": one.gsi, "polarity": polarity, "trigger": trigger })
    });
    json!({
        "local_apic_address": topology.local_apic_address,
        "cpus": Value::from_iter(topology.cpus.iter().map(|cpu| cpu.apic_id)),
        "io_apics": Value::from_iter(io_apics),
        "overrides": Value::from_iter(overrides),
    })
}

fn as_lines(topology: &Topology) -> Vec<String> {
    let mode = |polarity, trigger| format!("polarity {polarity} trigger {trigger}");
    let mut lines = vec![
        format!("local apic at {:#x}", topology.local_apic_address),
        format!("8259s {}", if topology.has_8259 { "present" } else { "absent" }),
        format!("{} cpus enabled", topology.cpus.len()),
    ];
    lines.extend(
        topology.cpus.iter().map(|cpu| format!("cpu apic {} uid {}", cpu.apic_id, cpu.uid)),
    );
    for one in &topology.io_apics {
        lines.push(format!("io apic {} at {:#x} from gsi {}", one.id, one.address, one.gsi_base));
    }
    for one in &topology.overrides {
        lines.push(format!(
            "irq {} is gsi {} {}",
            one.irq,
            one.gsi,
            mode(one.polarity, one.trigger)
        ));
    }
    for one in &topology.local_nmis {
        let cpus = one.uid.map_or("all cpus".into(), |uid| format!("uid {uid}"));
        lines.push(format!(
            "nmi on lint{} of {cpus} {}",
            one.lint,
            mode(one.polarity, one.trigger)
        ));
    }
    for one in &topology.nmi_sources {
        lines.push(format!("nmi on gsi {} {}", one.gsi, mode(one.polarity, one.trigger)));
    }
    lines
}
