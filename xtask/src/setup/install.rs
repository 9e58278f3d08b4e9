//! Installs tools with apt or rustup, after saying what will change.

use std::io::{self, IsTerminal, Write};
use std::process::{Command, Stdio};
use std::{env, slice};

use anyhow::{Result, bail, ensure};

use super::Need;
use crate::host;

/// Installs `missing`, with the user's consent, which `yes` gives in advance.
pub fn install(missing: &[Need], yes: bool) -> Result<()> {
    let names: Vec<_> = missing.iter().map(|need| need.description()).collect();
    host::note(format_args!("This needs {}.", names.join(", and ")));
    let consent = Consent::of(yes, is_ci(), is_root(), io::stdin().is_terminal());

    let mut plan = Plan::new(missing)?;
    plan.show();
    consent.obtain()?;
    if !plan.packages.is_empty() {
        // One dead source fails the update, though the others may have all that is needed.
        if let Err(error) = host::run(&mut apt_get(&["update"])) {
            host::note(format_args!("warning: {error}"));
        }
        // Only fresh package lists tell what apt has, and what it would remove on the way.
        let informed = Plan::new(missing)?;
        if informed != plan {
            plan = informed;
            plan.show();
            consent.obtain()?;
        }
    }
    plan.installers().iter_mut().try_for_each(host::run)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Consent {
    Given,
    Ask,
    NobodyToAsk,
}

impl Consent {
    fn of(yes: bool, ci: bool, root: bool, terminal: bool) -> Self {
        if yes || ci || (root && !terminal) {
            Self::Given
        } else if terminal {
            Self::Ask
        } else {
            Self::NobodyToAsk
        }
    }

    fn obtain(self) -> Result<()> {
        match self {
            Self::Given => Ok(()),
            Self::NobodyToAsk => bail!("run the commands above, or repeat this one with --yes"),
            Self::Ask => {
                write!(io::stderr(), "Go ahead? [y/N] ")?;
                let mut answer = String::new();
                io::stdin().read_line(&mut answer)?;
                let agreed = matches!(answer.trim().to_lowercase().as_str(), "y" | "yes");
                ensure!(agreed, "nothing was installed");
                Ok(())
            }
        }
    }
}

#[derive(Default, PartialEq)]
struct Plan {
    packages: Vec<&'static str>,
    /// The packages that apt would remove to make room for them.
    removals: Vec<String>,
    /// What rustup is to add.
    targets: Vec<&'static str>,
}

impl Plan {
    fn new(missing: &[Need]) -> Result<Self> {
        let mut plan = Self::default();
        for &need in missing {
            if apt_may_have(need.debian_packages()) {
                // One compiler serves all architectures.
                if !plan.packages.contains(&need.debian_packages()[0]) {
                    plan.packages.extend(need.debian_packages());
                }
            } else if let Need::Compiler(arch) = need
                && host::which("rustup").is_some()
            {
                plan.targets.extend(arch.bare_metal_targets());
            } else {
                bail!("install {}: no known package manager here has it", need.description());
            }
        }
        let simulation = simulate(&plan.packages).unwrap_or_default();
        let removed = simulation.lines().filter_map(|line| line.strip_prefix("Remv "));
        plan.removals = removed.filter_map(|rest| rest.split(' ').next()).map(Into::into).collect();
        Ok(plan)
    }

    fn installers(&self) -> Vec<Command> {
        let mut commands = Vec::new();
        if !self.packages.is_empty() {
            commands
                .push(apt_get(&[&["install", "--yes", NO_EXTRAS], &self.packages[..]].concat()));
        }
        if !self.targets.is_empty() {
            let mut rustup = Command::new("rustup");
            rustup.args(["target", "add"]).args(&self.targets).stdin(Stdio::null());
            commands.push(rustup);
        }
        commands
    }

    fn show(&self) {
        host::note("These commands install it:");
        let update = apt_get(&["update"]);
        let update = if self.packages.is_empty() { &[] } else { slice::from_ref(&update) };
        for command in update.iter().chain(&self.installers()) {
            host::note(format_args!("    {}", host::command_line(command)));
        }
        if !self.removals.is_empty() {
            host::note(format_args!("apt will remove: {}", self.removals.join(" ")));
        }
    }
}

const NO_EXTRAS: &str = "--no-install-recommends";

/// Whether apt has the packages, or has no package lists yet and so cannot tell.
fn apt_may_have(packages: &[&str]) -> bool {
    let lists = host::output(Command::new("apt-get").arg("indextargets"));
    lists.is_ok_and(|lists| lists.trim().is_empty() || simulate(packages).is_ok())
}

fn simulate(packages: &[&str]) -> Result<String> {
    host::output(Command::new("apt-get").args(["install", "--simulate", NO_EXTRAS]).args(packages))
}

fn apt_get(arguments: &[&str]) -> Command {
    let mut command = Command::new(if is_root() { "apt-get" } else { "sudo" });
    if !is_root() {
        command.arg("apt-get");
    }
    // Standard input may hold what the user means to type into the guest.
    command.args(arguments).env("DEBIAN_FRONTEND", "noninteractive").stdin(Stdio::null());
    command
}

fn is_ci() -> bool {
    env::var("CI").is_ok_and(|value| value == "true")
}

fn is_root() -> bool {
    // SAFETY: the call takes nothing and cannot fail.
    unsafe { libc::geteuid() == 0 }
}

#[cfg(test)]
mod tests {
    use super::Consent;

    #[test]
    fn nothing_is_installed_unasked_except_where_nobody_could_answer() {
        assert_eq!(Consent::of(false, false, false, true), Consent::Ask);
        assert_eq!(Consent::of(false, false, true, true), Consent::Ask);
        assert_eq!(Consent::of(false, false, false, false), Consent::NobodyToAsk);
        assert_eq!(Consent::of(false, false, true, false), Consent::Given);
        assert_eq!(Consent::of(true, false, false, true), Consent::Given);
        assert_eq!(Consent::of(false, true, false, false), Consent::Given);
    }
}
