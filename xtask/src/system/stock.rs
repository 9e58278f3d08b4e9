//! Processes that a system takes from the stock system, and may adjust.

use anyhow::Result;
use pawl_abi::image::nearest_name;

use super::System;
use super::schema::{NET, Name};

impl System {
    /// Puts the `wanted` processes of `stock`, and their regions, before this system's own. A table of
    /// this system that has the name of one, and no `crate`, adjusts it.
    pub(super) fn adopt(&mut self, mut stock: Self, wanted: &[Name]) -> Result<()> {
        let offered: Vec<_> = stock.processes.iter().map(|one| &**one.name.get_ref()).collect();
        if let Some(name) = wanted.iter().find(|name| !offered.contains(&&**name.get_ref())) {
            let guess =
                nearest_name(name.get_ref(), &offered).map(|it| format!(" (did you mean `{it}`?)"));
            let (guess, offered) = (guess.unwrap_or_default(), offered.join(", "));
            let cause = format!("no stock process `{name}`{guess}; there are {offered}");
            return Err(self.document.error(name.span(), cause));
        }
        for own in &self.processes {
            let (name, keys) = (&own.name, &own.keys);
            let cause = match (wanted.contains(name), keys.has_crate()) {
                (true, true) => format!(
                    "`{name}`: the name is used twice: leave out `crate` to adjust the stock \
                     process, or take it out of `stock` to replace it"
                ),
                (true, false) if keys.bin.is_some() => {
                    format!("`{name}`: a stock process keeps its program, so it takes no `bin`")
                }
                (true, false) if keys.watchdog.is_some() => format!(
                    "`{name}`: a stock program never checks in, so a `watchdog` would only end it"
                ),
                (false, false) => match nearest_name(name.get_ref(), &offered) {
                    Some(one) if one == name.get_ref() => format!(
                        "`{name}`: missing key `crate`; to adjust the stock process, list it in `stock`"
                    ),
                    Some(one) => format!(
                        "`{name}`: missing key `crate`; did you mean the stock process `{one}`?"
                    ),
                    None => format!(
                        "`{name}`: missing key `crate`, the folder of its program's Cargo.toml"
                    ),
                },
                _ => continue,
            };
            return Err(self.document.error(name.span(), cause));
        }

        stock.processes.retain(|process| wanted.contains(&process.name));
        let net = wanted.iter().find(|name| name.get_ref() == NET);
        for process in &mut stock.processes {
            // For its commands `net` and `ping`. A system without that service could not grant it.
            if process.name.get_ref() == "shell" {
                process.keys.calls.get_or_insert_default().extend(net.cloned());
            }
            // It takes the span of its name in this file, where the user can mend a problem.
            let listed = wanted.iter().find(|name| **name == process.name);
            process.name = listed.unwrap_or(&process.name).clone();
            if let Some(position) = self.processes.iter().position(|own| own.name == process.name) {
                let own = self.processes.remove(position);
                process.keys.adjust(own.keys.clone());
                process.name = own.name.clone();
                self.adjustments.push(own);
            }
        }
        stock.regions.retain(|region| {
            stock.processes.iter().any(|process| process.keys.regions.contains_key(&region.name))
        });
        self.processes.splice(..0, stock.processes);
        self.regions.splice(..0, stock.regions);
        Ok(())
    }
}
