//! Turns a broken rule into an error that says where it is, and what would mend it.

use std::ops::Range;
use std::sync::Arc;

use anyhow::Error;
use pawl_abi::image::{self, Grant, Invalid, Manifest, Problem, nearest_name};
use pawl_abi::syscall::{MAX_STACK, MIN_INTERVAL, PAGE_SIZE};

use super::System;
use crate::values::Nanoseconds;

impl System {
    pub(super) fn explain(&self, invalid: Invalid) -> Error {
        let span = self.locate(invalid).unwrap_or_default();
        match self.particular_remedy(invalid).or_else(|| remedy(invalid)) {
            Some(remedy) => self.document.error(span, format_args!("{invalid}: {remedy}")),
            None => self.document.error(span, invalid),
        }
    }

    /// What would keep the rule, where that depends on the rest of the system.
    fn particular_remedy(&self, Invalid { owner, grant, problem }: Invalid) -> Option<String> {
        let Manifest { processes, regions } = self.manifest();
        let guess = |name: &str| format!("did you mean `{name}`?");
        match (problem, grant) {
            (Problem::Unknown, Some(Grant::Call(name))) => {
                let grants = processes.iter().flat_map(|process| &process.grants);
                let served = grants.filter(|grant| matches!(grant, Grant::Serve(_)));
                nearest_name(name, served.map(Grant::name)).map(guess)
            }
            (Problem::Unknown, Some(Grant::Region { name, .. })) => {
                let nearest = nearest_name(name, regions.iter().map(|region| region.name));
                Some(nearest.map_or(format!("add `[region.{name}]` with a `size`"), guess))
            }
            (Problem::OutOfRange("budget"), None) => {
                let process = processes.iter().rfind(|process| process.name == owner)?;
                let [budget, period] = [process.budget, process.period].map(Nanoseconds);
                if period.0 == 0 {
                    Some("it is CPU time in each `period`, so give the process one".into())
                } else {
                    (budget.0 > period.0).then(|| {
                        format!(
                            "{budget} is more than the period of {period}: lower `budget` to the \
                             period or less, or lengthen `period`"
                        )
                    })
                }
            }
            _ => None,
        }
    }

    /// Where this system's own file breaks a rule. Of two that clash, the later is at fault.
    fn locate(&self, Invalid { owner, grant, problem }: Invalid) -> Option<Range<usize>> {
        let is_own = |document| Arc::ptr_eq(document, &self.document);
        let region =
            self.regions.iter().rfind(|one| one.name.get_ref() == owner && is_own(&one.document));
        if let (Some(region), None, Problem::OutOfRange("size")) = (region, grant, problem) {
            return Some(region.keys.size.span());
        }
        let Some(process) =
            self.processes.iter().chain(&self.adjustments).rfind(|one| one.name.get_ref() == owner)
        else {
            return region.map(|region| region.name.span());
        };
        let key = match (grant, problem) {
            (Some(grant), _) => {
                process.keys.grants().into_iter().rfind(|(_, one)| *one == grant).map(|(at, _)| at)
            }
            (None, Problem::OutOfRange(field)) => process.keys.span_of(field),
            (None, Problem::ClaimedBy(_)) => process.keys.span_of("privileges"),
            (None, _) => None,
        };
        key.filter(|_| is_own(&process.document)).or(Some(process.name.span()))
    }
}

/// What would keep the rule.
fn remedy(invalid: Invalid) -> Option<String> {
    let field = match (invalid.problem, invalid.grant) {
        (Problem::OutOfRange(field), _) => field,
        (Problem::Unknown, Some(Grant::Call(super::schema::NET))) => {
            return Some("list \"pci\", \"virtio-net\" and \"net\" in `stock`".into());
        }
        (Problem::Unknown, Some(Grant::Call(name))) => {
            return Some(format!("add the process that serves `{name}`, or list it in `stock`"));
        }
        (Problem::ClaimedBy(_), None) => return Some("only one process may supervise".into()),
        (Problem::Unsupervised, _) => return Some("list \"supervisor\" in `stock`".into()),
        _ => return None,
    };
    let range = match field {
        "ceiling" => "at least the priority".to_owned(),
        "period" => format!("at least {MIN_INTERVAL}ns"),
        "budget" => format!("from {MIN_INTERVAL}ns to the period"),
        "its period" => format!("at least {}ms", image::MIN_WATCHDOG / 1_000_000),
        "stack" => format!("from {}KiB to {}MiB", PAGE_SIZE >> 10, MAX_STACK >> 20),
        "memory" => "more than the stack".to_owned(),
        "size" => format!("from 1 to {}GiB", image::MAX_MAPPING >> 30),
        "address" => format!("a multiple of {PAGE_SIZE}"),
        "dma" => format!(
            "at most {}GiB, and less than the process's `memory`, which pays for it",
            image::MAX_DMA >> 30
        ),
        "msi" => format!("at most {}", image::MAX_MESSAGES),
        "a port" => "from 1 to 65535".to_owned(),
        "their number" => format!("from 1 to {}", image::MAX_SOCKETS),
        "the ISA line" => "from 0 to 15".to_owned(),
        "the length of args" => format!("at most {}", image::MAX_ARGUMENTS),
        "the number of grants" => format!("at most {}", image::MAX_GRANTS),
        "the number of regions" => format!("at most {}", image::MAX_REGIONS),
        "the number of processes" => format!("from 1 to {}", image::MAX_PROCESSES),
        _ => return None,
    };
    Some(format!("it must be {range}"))
}
