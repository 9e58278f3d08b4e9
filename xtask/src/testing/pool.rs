//! Builds what a set of fixtures boots, and runs them side by side.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc;
use std::thread;
use std::time::Instant;

use anyhow::Result;
use pawl_abi::image::{self, Image};

use super::fixture::Damage;
use super::{Case, Outcome, Verdict, runner};
use crate::builder::{Builder, KernelKind};
use crate::error::bad_input;
use crate::host;
use crate::qemu::Media;
use crate::system::System;
use crate::workspace::Workspace;

/// Tests whose systems are known to be valid.
pub struct Prepared<'a> {
    workspace: &'a Workspace,
    cases: Vec<Case>,
    systems: BTreeMap<PathBuf, System>,
    /// The systems that fixtures name by their `system.img`, and that need no build.
    stored: BTreeMap<PathBuf, Vec<u8>>,
    /// What each case boots, once built.
    media: Vec<Media>,
}

impl<'a> Prepared<'a> {
    /// Reads the systems of `cases`.
    pub fn new(workspace: &'a Workspace, cases: Vec<Case>) -> Result<Self> {
        let paths = BTreeSet::from_iter(cases.iter().filter_map(|case| system_of(case, workspace)));
        let (mut systems, mut stored) = (BTreeMap::new(), BTreeMap::new());
        for path in paths {
            if path.extension().is_some_and(|kind| kind == "img") {
                stored.insert(path.clone(), read_image(&path)?);
            } else {
                systems.insert(path.clone(), System::load(&path, &workspace.stock_system())?);
            }
        }
        Ok(Self { workspace, cases, systems, stored, media: Vec::new() })
    }

    /// The tests.
    pub fn cases(&self) -> &[Case] {
        &self.cases
    }

    /// Builds everything now, so that no compiler competes with a running test.
    pub fn build(&mut self, builder: &mut Builder) -> Result<()> {
        let mut images = BTreeMap::new();
        for kernel in BTreeSet::from_iter(self.cases.iter().map(|case| case.kernel.for_programs()))
        {
            let cases = self.cases.iter().filter(|case| case.kernel.for_programs() == kernel);
            let paths =
                BTreeSet::from_iter(cases.filter_map(|case| system_of(case, self.workspace)));
            builder.prepare(paths.iter().filter_map(|path| self.systems.get(path)), kernel)?;
            for path in paths {
                let image = match self.systems.get(&path) {
                    Some(system) => builder.image(system, kernel)?,
                    None => self.stored[&path].clone(),
                };
                images.insert((path, kernel), image);
            }
        }
        for case in &self.cases {
            let path = system_of(case, self.workspace);
            let mut image = path.map(|path| images[&(path, case.kernel.for_programs())].clone());
            if let Some(bytes) = &mut image {
                let middle = bytes.len() / 2;
                match case.fixture.damage {
                    Some(Damage::Truncated) => bytes.truncate(middle),
                    Some(Damage::Corrupt) => bytes[middle] ^= 1,
                    Some(Damage::Missing) | None => {}
                }
            }
            self.media.push(builder.media_from_image(
                case.kernel,
                image.as_deref(),
                &case.machine,
            )?);
        }
        Ok(())
    }

    /// Runs each test `repeat` times, `jobs` at a time, and hands each outcome to `finished`.
    pub fn run(
        &self,
        repeat: usize,
        jobs: usize,
        mut finished: impl FnMut(Outcome) -> Result<()>,
    ) -> Result<()> {
        let folder = self.workspace.output().join("logs");
        host::create_folder(&folder)?;
        let (stems, count) = (log_stems(&self.cases), self.cases.len());
        let next = AtomicUsize::new(0);
        let work = |sender: mpsc::Sender<Outcome>| {
            while let ticket = next.fetch_add(1, Ordering::SeqCst)
                && ticket < count * repeat
            {
                let (index, round) = (ticket % count, (repeat > 1).then_some(ticket / count + 1));
                let suffix = round.map(|round| format!(".{round}")).unwrap_or_default();
                let log = folder.join(format!("{}{suffix}.log", stems[index]));
                if sender.send(self.run_one(index, round, &log)).is_err() {
                    break;
                }
            }
        };
        thread::scope(|scope| {
            let (sender, receiver) = mpsc::channel();
            for sender in std::iter::repeat_n(sender, jobs.min(count * repeat)) {
                scope.spawn(|| work(sender));
            }
            receiver.into_iter().try_for_each(&mut finished)
        })
    }

    fn run_one(&self, index: usize, round: Option<usize>, log: &Path) -> Outcome {
        let (case, started) = (&self.cases[index], Instant::now());
        let (verdict, warning) = match runner::run(case, &self.media[index], log) {
            Ok(warning) => (Verdict::Passed, warning),
            Err(error) => {
                let purpose = Some(&case.fixture.description).filter(|text| !text.is_empty());
                let purpose = purpose.map(|text| format!("fixture: {text}\n")).unwrap_or_default();
                let reason = format!("{error:#}\n{purpose}repeat with: {}", self.command(case));
                (Verdict::Failed(reason), None)
            }
        };
        let round = round.map(|round| format!(" (run {round})")).unwrap_or_default();
        Outcome {
            suite: "fixtures".into(),
            name: format!("{}{round}", case.name),
            time: started.elapsed(),
            verdict,
            warning,
            log: Some(log.to_owned()),
        }
    }

    /// The command that runs this test alone.
    fn command(&self, case: &Case) -> String {
        let (file, name) = (host::quote(host::shown(&case.fixture.path)), host::quote(&case.name));
        let board = case.machine.board.as_ref().map(|it| format!(" --machine {}", host::quote(it)));
        format!(
            "{} test {file} --exact {name}{}{}",
            self.workspace.invocation(),
            board.unwrap_or_default(),
            case.kernel.options()
        )
    }
}

fn system_of(case: &Case, workspace: &Workspace) -> Option<PathBuf> {
    let default = (case.kernel.kind == KernelKind::Stock).then(|| workspace.default_system());
    case.fixture.system.clone().or(default).filter(|_| case.fixture.damage != Some(Damage::Missing))
}

fn read_image(path: &Path) -> Result<Vec<u8>> {
    let bytes = host::read_input(path, image::MAX_IMAGE)?;
    Image::decode(&bytes).map_err(|error| bad_input!("{}: {error}", host::shown(path)))?;
    Ok(bytes)
}

/// A file name for each case. Fixtures in different folders may have the same name.
fn log_stems(cases: &[Case]) -> Vec<String> {
    let mut taken = BTreeSet::new();
    let stem = |case: &Case| {
        let plain = case
            .name
            .replace("::", ".")
            .replace(|c: char| !c.is_alphanumeric() && !"-_.".contains(c), "_");
        let mut stem = String::from_iter(plain.chars().take(100));
        while !taken.insert(stem.clone()) {
            stem.push('+');
        }
        stem
    };
    cases.iter().map(stem).collect()
}
