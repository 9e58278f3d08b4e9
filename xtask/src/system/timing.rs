//! The keys that only the analysis reads.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::Result;
use pawl_abi::board::Device;
use pawl_abi::image::{self, Grant, Route, nearest_name};

use super::schema::{Name, Table};
use super::{Declared, System};
use crate::values::Nanoseconds;

/// The service whose calls include the lines that a process prints, for which it needs no grant.
pub const CONSOLE: &str = "console";

/// A process, with what it says about its timing. Times are nanoseconds.
pub struct Timed<'a> {
    pub process: image::Process<'a>,
    pub is_stock: bool,
    pub deadline: Option<u64>,
    pub is_paced: bool,
    /// Whether its `ceiling` is written, and so does not follow its priority.
    pub has_ceiling: bool,
    pub costs: BTreeMap<&'a str, u64>,
    pub calls_per_job: BTreeMap<&'a str, u32>,
    pub interrupt_rates: BTreeMap<&'a str, u32>,
}

/// The grants through which a process can get interrupts.
pub fn interrupt_sources<'a>(process: &image::Process<'a>) -> BTreeMap<&'a str, Route> {
    let source = |grant: &Grant<'a>| match *grant {
        Grant::Interrupt { name, route, .. } | Grant::Pci { name, route, .. } => {
            Some((name, route))
        }
        Grant::Device(Device::Console | Device::Rtc) => Some((grant.name(), Route::DEFAULT)),
        _ => None,
    };
    process.grants.iter().filter_map(source).collect()
}

fn plain<T, U>(table: &Table<T>, convert: fn(&T) -> U) -> BTreeMap<&str, U> {
    table.iter().map(|(name, value)| (&**name.get_ref(), convert(value))).collect()
}

impl System {
    /// Its processes, in order.
    pub fn timed(&self) -> impl Iterator<Item = Timed<'_>> {
        self.processes.iter().map(|Declared { document, name, keys }| Timed {
            process: keys.describe(name.get_ref(), 0),
            is_stock: !Arc::ptr_eq(document, &self.document),
            deadline: keys.deadline.as_ref().map(|time| time.get_ref().0),
            is_paced: keys.paced.as_ref().is_some_and(|key| *key.get_ref()),
            has_ceiling: keys.ceiling.is_some(),
            costs: plain(&keys.costs, |time| time.0),
            calls_per_job: plain(&keys.calls_per_job, |&count| count),
            interrupt_rates: plain(&keys.interrupt_rates, |&rate| rate),
        })
    }

    /// No stock process has these keys itself, so each is written in this system's file.
    pub(super) fn validate_timing(&self) -> Result<()> {
        for Declared { name, keys, .. } in &self.processes {
            let process = keys.describe(name.get_ref(), 0);
            let refuse = |span, cause: &str| {
                Err(self.document.error(span, format_args!("`{name}`: {cause}")))
            };
            if let Some(deadline) = &keys.deadline {
                if process.period == 0 {
                    return refuse(
                        deadline.span(),
                        "a `deadline` counts from each release, so give the process a `period`",
                    );
                }
                if !(1..=process.period).contains(&deadline.get_ref().0) {
                    let period = Nanoseconds(process.period);
                    return refuse(
                        deadline.span(),
                        &format!(
                            "deadline is out of range: it must be from 1ns to the period of {period}"
                        ),
                    );
                }
            }
            if let Some(paced) =
                keys.paced.as_ref().filter(|paced| *paced.get_ref() && process.period == 0)
            {
                return refuse(paced.span(), "only a process with a `period` can be `paced`");
            }

            let sources = Vec::from_iter(interrupt_sources(&process).into_keys());
            let named = |is_wanted: fn(&&Grant) -> bool| {
                process.grants.iter().filter(is_wanted).map(Grant::name)
            };
            let served =
                Vec::from_iter(named(|it| matches!(it, Grant::Serve(_))).chain(sources.clone()));
            let called = Vec::from_iter(named(|it| matches!(it, Grant::Call(_))).chain([CONSOLE]));
            let tables: [(&str, Vec<&Name>, _, &str); 3] = [
                (
                    "costs",
                    keys.costs.keys().collect(),
                    served,
                    "`serves`, `interrupts`, `devices` or `pci`",
                ),
                ("calls_per_job", keys.calls_per_job.keys().collect(), called, "`calls`"),
                (
                    "interrupt_rates",
                    keys.interrupt_rates.keys().collect(),
                    sources,
                    "`interrupts`, `devices` or `pci`",
                ),
            ];
            for (key, entries, known, among) in tables {
                if let Some(entry) =
                    entries.into_iter().find(|entry| !known.contains(&&**entry.get_ref()))
                {
                    let guess = nearest_name(entry.get_ref(), &known)
                        .map(|it| format!("; did you mean `{it}`?"));
                    let cause = format!("`{key}` names `{entry}`, which is not among its {among}");
                    return refuse(entry.span(), &(cause + &guess.unwrap_or_default()));
                }
            }
        }
        Ok(())
    }
}
