//! What `build` and `run` say about a system that cannot fit its machine.

use std::collections::BTreeSet;

use pawl_abi::image::Manifest;
use pawl_abi::{CpuSet, MAX_CPUS};

/// The most processes that one warning names.
const NAMED: usize = 8;

/// `cpus` and `memory` are the machine's, if they are known.
pub fn warnings(manifest: &Manifest, cpus: Option<usize>, memory: Option<u64>) -> Vec<String> {
    let mut warnings = cpus
        .map(|cpus| overcommitted(manifest, CpuSet::first_n(cpus.min(MAX_CPUS))))
        .unwrap_or_default();
    let quotas = manifest.processes.iter().map(|process| process.memory);
    let needed = quotas
        .chain(manifest.regions.iter().map(|region| region.size))
        .fold(0, u64::saturating_add);
    if let Some(memory) = memory.filter(|&memory| needed > memory) {
        warnings.push(format!(
            "the quotas and regions add up to {} MiB, and the machine has {} MiB: \
             one process can use up the memory that another needs",
            needed.div_ceil(1 << 20),
            memory >> 20
        ));
    }
    warnings
}

/// Looks at each set of CPUs that some process has, at the union of any two that overlap, and at all together.
fn overcommitted(manifest: &Manifest, online: CpuSet) -> Vec<String> {
    let budgeted =
        manifest.processes.iter().filter(|it| it.budget != 0 && !(it.cpus & online).is_empty());
    let shares = Vec::from_iter(
        budgeted.map(|it| (it.name, it.cpus & online, it.budget as f64 / it.period as f64)),
    );
    let sets = BTreeSet::from_iter(shares.iter().map(|it| it.1.bits()));
    let unions = sets.iter().flat_map(|one| {
        sets.iter().filter(move |&other| one & other != 0).map(move |other| one | other)
    });
    let mut sets = Vec::from_iter(
        BTreeSet::from_iter(unions.chain([online.bits()])).into_iter().map(CpuSet::from_bits),
    );
    sets.sort_by_key(|set| set.len());

    let (mut warnings, mut reported) = (Vec::new(), CpuSet::EMPTY);
    for set in sets {
        let confined = Vec::from_iter(shares.iter().filter(|it| set.covers(it.1)));
        let total: f64 = confined.iter().map(|it| it.2).sum();
        if total > set.len() as f64 + 1e-9 && (set & reported).is_empty() {
            reported = reported | set;
            let names = Vec::from_iter(confined.iter().take(NAMED).map(|it| format!("`{}`", it.0)))
                .join(", ");
            let others = if confined.len() > NAMED {
                format!(" and {} more", confined.len() - NAMED)
            } else {
                String::new()
            };
            let (subject, whole) = if set.has_several() {
                (format!("cpus {set} are"), "one")
            } else {
                (format!("cpu {set} is"), "it")
            };
            warnings.push(format!(
                "{subject} overcommitted: the budgets of {names}{others} need {}% of {whole}; `analyze` shows which deadlines fail",
                (total * 100.0 - 1e-6).ceil()
            ));
        }
    }
    warnings
}
