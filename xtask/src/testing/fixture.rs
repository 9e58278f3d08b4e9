//! A fixture file, which `docs/fixtures.md` describes, and the tests that it stands for.

use std::fmt::Display;
use std::num::NonZeroU16;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use serde::Deserialize;
use toml::Spanned;

use crate::arch::Arch;
use crate::builder::{Kernel, KernelKind};
use crate::document::Document;
use crate::host;
use crate::qemu::{Boot, Ending, Machine, Network, Pattern, Protocol};
use crate::values::{Bytes, OneOrMore, Seconds, Word};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_CASES: usize = 256;
const MAX_SENT: usize = 16 << 20;
/// What fits in one Ethernet frame.
const MAX_DATAGRAM: usize = 1472;

/// One test: a fixture, with one value from each of its lists.
#[derive(Clone)]
pub struct Case {
    /// The file's stem, then `::KEY-VALUE` for each list.
    pub name: String,
    /// What to do.
    pub fixture: Arc<Fixture>,
    /// Where.
    pub machine: Machine,
    /// With which kernel.
    pub kernel: Kernel,
    /// Whether the fixture asks for several CPUs or for the SMP kernel.
    pub needs_smp: bool,
    /// Whether the fixture names the architecture. Otherwise it runs on any.
    pub names_arch: bool,
}

/// What all tests of a file share.
pub struct Fixture {
    pub path: PathBuf,
    pub description: String,
    pub tags: Vec<String>,
    pub system: Option<PathBuf>,
    pub damage: Option<Damage>,
    pub timeout: Duration,
    pub forbid: Vec<Pattern>,
    /// The processes that may crash. Without the key any may, but the runner says so.
    pub crashes: Option<Vec<String>>,
    pub exit: Option<Ending>,
    /// Whether the machine may restart after a panic, or by its watchdog.
    pub recovers: bool,
    pub steps: Vec<Step>,
}

pub struct Step {
    /// `FILE:LINE`.
    pub place: String,
    pub send: Option<String>,
    /// How often `send` is typed.
    pub repeat: usize,
    pub monitor: Option<String>,
    pub expect: Option<Pattern>,
    /// The guest's port that the step talks to, in place of the serial line.
    pub port: Option<(Protocol, u16)>,
    /// How many bytes of noise it sends there.
    pub noise: usize,
    /// How many of the bytes sent on the connection must have come back.
    pub echoed: Option<usize>,
    /// Whether the connection ends with the step.
    pub close: bool,
}

/// What is done to `system.img` before the kernel gets it.
#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Damage {
    Missing,
    Truncated,
    Corrupt,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Exit {
    Success,
    Panic,
    Refusal,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(default)]
    description: String,
    #[serde(default)]
    tags: Vec<String>,
    system: Option<Spanned<PathBuf>>,
    image: Option<Damage>,
    #[serde(default)]
    kernel: KernelKind,
    arch: Option<OneOrMore<Arch>>,
    checking: Option<OneOrMore<bool>>,
    uniprocessor: Option<OneOrMore<bool>>,
    smp: Option<Spanned<OneOrMore<Word>>>,
    cpu: Option<OneOrMore<String>>,
    memory: Option<OneOrMore<Word>>,
    machine: Option<OneOrMore<String>>,
    boot: Option<OneOrMore<Boot>>,
    #[serde(default)]
    cmdline: String,
    #[serde(default)]
    icount: bool,
    #[serde(default)]
    qemu: Vec<Word>,
    timeout: Option<Seconds>,
    #[serde(default)]
    forbid: Vec<Spanned<String>>,
    crashes: Option<Vec<String>>,
    exit: Option<Exit>,
    #[serde(default)]
    recovers: bool,
    #[serde(default)]
    network: bool,
    step: Spanned<Vec<Spanned<StepKeys>>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[step]] table")]
struct StepKeys {
    send: Option<String>,
    repeat: Option<Spanned<usize>>,
    monitor: Option<String>,
    expect: Option<Spanned<String>>,
    tcp: Option<NonZeroU16>,
    udp: Option<NonZeroU16>,
    noise: Option<Bytes>,
    echoed: Option<Bytes>,
    #[serde(default)]
    close: bool,
}

/// Reads a fixture file.
pub fn load(path: &Path) -> Result<Vec<Case>> {
    let document = Document::load(path)?;
    let file: File = document.parse()?;
    let fixture = Arc::new(file.fixture(&document)?);
    let ports = Vec::from_iter(fixture.steps.iter().filter_map(|step| step.port));
    let network =
        if file.network || !ports.is_empty() { Network::to(ports) } else { Network::default() };
    let mut cases = vec![Case {
        name: path.file_stem().unwrap_or_default().to_string_lossy().into_owned(),
        fixture,
        machine: Machine {
            cmdline: file.cmdline,
            icount: file.icount,
            network,
            extra: file.qemu.into_iter().map(|word| word.0.into()).collect(),
            ..Machine::default()
        },
        kernel: Kernel { kind: file.kernel, ..Kernel::default() },
        needs_smp: false,
        names_arch: file.arch.is_some(),
    }];
    if let Some(smp) = &file.smp
        && smp.get_ref().0.iter().any(|spec| spec.0.parse::<f64>().is_ok_and(|count| count < 1.0))
    {
        return Err(document.error(smp.span(), "a machine needs at least one CPU"));
    }
    let (smp, all) = (file.smp.map(Spanned::into_inner), &mut cases);
    vary(all, "arch", file.arch, |case, &arch| case.kernel.arch = arch);
    vary(all, "machine", file.machine, |case, board| case.machine.board = Some(board.clone()));
    vary(all, "boot", file.boot, |case, &boot| case.machine.boot = boot);
    vary(all, "cpu", file.cpu, |case, model| case.machine.cpu = Some(model.clone()));
    vary(all, "memory", file.memory, |case, size| case.machine.memory = size.0.clone());
    vary(all, "smp", smp, |case, spec| {
        case.machine.smp = spec.0.clone();
        case.needs_smp = !case.machine.has_one_cpu();
    });
    vary(all, "checking", file.checking, |case, &checking| case.kernel.checking = checking);
    vary(all, "uniprocessor", file.uniprocessor, |case, &uniprocessor| {
        (case.kernel.uniprocessor, case.needs_smp) = (uniprocessor, !uniprocessor);
    });
    if cases.len() > MAX_CASES {
        return Err(
            document.error(0..0, format_args!("the lists make more than {MAX_CASES} tests"))
        );
    }
    Ok(cases)
}

/// Replaces each case with one for each value, and stops once there are too many.
fn vary<T: Display>(
    cases: &mut Vec<Case>,
    key: &str,
    values: Option<OneOrMore<T>>,
    set: fn(&mut Case, &T),
) {
    let Some(OneOrMore(values)) = values else { return };
    let variant = |case: &Case, value| {
        let mut case = case.clone();
        set(&mut case, value);
        if values.len() > 1 {
            case.name += &format!("::{key}-{value}");
        }
        case
    };
    let variants = cases.iter().flat_map(|case| values.iter().map(|value| variant(case, value)));
    *cases = variants.take(MAX_CASES + 1).collect();
}

impl File {
    fn fixture(&self, document: &Document) -> Result<Fixture> {
        if self.step.get_ref().is_empty() && self.exit.is_none() {
            return Err(document.error(self.step.span(), "a fixture needs a step or an `exit`"));
        }
        let system = self.system.as_ref().map(|system| {
            let path = document.resolve(system.get_ref());
            let absent =
                || document.error(system.span(), format_args!("no file {}", host::shown(&path)));
            path.canonicalize().ok().filter(|path| path.is_file()).ok_or_else(absent)
        });
        Ok(Fixture {
            path: document.path().to_owned(),
            description: self.description.clone(),
            tags: self.tags.clone(),
            system: system.transpose()?,
            damage: self.image,
            timeout: self.timeout.map_or(DEFAULT_TIMEOUT, |seconds| seconds.0),
            forbid: self
                .forbid
                .iter()
                .map(|source| pattern(document, source))
                .collect::<Result<_>>()?,
            crashes: self.crashes.clone(),
            recovers: self.recovers,
            exit: self.exit.as_ref().map(|exit| match exit {
                Exit::Success => Ending::PoweredOff,
                Exit::Panic => Ending::Panicked,
                Exit::Refusal => Ending::Refused,
            }),
            steps: self
                .step
                .get_ref()
                .iter()
                .map(|keys| step(document, keys))
                .collect::<Result<_>>()?,
        })
    }
}

fn step(document: &Document, keys: &Spanned<StepKeys>) -> Result<Step> {
    let StepKeys { send, repeat, monitor, expect, tcp, udp, noise, echoed, close } = keys.get_ref();
    if let Some(cause) = keys.get_ref().misuse_of_network() {
        return Err(document.error(keys.span(), cause));
    }
    let port =
        tcp.map(|port| (Protocol::Tcp, port.get())).or(udp.map(|port| (Protocol::Udp, port.get())));
    if send.is_some() && monitor.is_some() {
        return Err(document.error(keys.span(), "a step cannot have both `send` and `monitor`"));
    }
    if send.is_none() && monitor.is_none() && expect.is_none() && tcp.is_none() {
        return Err(document.error(keys.span(), "a step needs `send`, `monitor` or `expect`"));
    }
    if let Some(repeat) = repeat {
        let length = send.as_ref().map_or(0, String::len).saturating_mul(*repeat.get_ref());
        if !(1..=MAX_SENT).contains(&length) {
            let cause =
                format!("`send` times `repeat` must be from 1 byte to {} MiB", MAX_SENT >> 20);
            return Err(document.error(repeat.span(), cause));
        }
    }
    Ok(Step {
        place: document.place(keys.span()),
        send: send.clone(),
        repeat: repeat.as_ref().map_or(1, |repeat| *repeat.get_ref()),
        monitor: monitor.clone(),
        expect: expect.as_ref().map(|source| pattern(document, source)).transpose()?,
        port,
        noise: noise.map_or(0, |size| size.0 as usize),
        echoed: echoed.map(|size| size.0 as usize),
        close: *close,
    })
}

impl StepKeys {
    fn misuse_of_network(&self) -> Option<String> {
        let Self { send, monitor, tcp, udp, noise, echoed, close, .. } = self;
        Some(
            if [tcp.is_some(), udp.is_some(), monitor.is_some()].iter().filter(|&&it| it).count()
                > 1
            {
                "a step can have only one of `tcp`, `udp` and `monitor`".into()
            } else if tcp.is_none() && (noise.is_some() || echoed.is_some() || *close) {
                "`noise`, `echoed` and `close` need a `tcp` port".into()
            } else if noise.is_some_and(|size| size.0 > MAX_SENT as u64) {
                format!("`noise` is at most {} MiB", MAX_SENT >> 20)
            } else if udp.is_some() && send.as_ref().is_some_and(|text| text.len() > MAX_DATAGRAM) {
                format!("a datagram has at most {MAX_DATAGRAM} bytes")
            } else {
                return None;
            },
        )
    }
}

fn pattern(document: &Document, source: &Spanned<String>) -> Result<Pattern> {
    Pattern::new(source.get_ref()).map_err(|cause| document.error(source.span(), cause))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::error::BadInput;

    fn parse(text: &str) -> Result<Vec<Case>> {
        let folder = tempfile::tempdir().unwrap();
        host::write(&folder.path().join("demo.toml"), text).unwrap();
        load(&folder.path().join("demo.toml"))
    }

    #[test]
    fn each_combination_of_the_lists_is_a_test() {
        let lists = "smp = [1, '6,cores=3']\nchecking = [false, true]\nboot = 'uefi'\nmemory = 64";
        let cases = parse(&format!("{lists}\nstep = [{{ expect = 'x' }}]")).unwrap();
        let names: Vec<_> = cases.iter().map(|case| &*case.name).collect();
        assert_eq!(names[..2], ["demo::smp-1::checking-false", "demo::smp-1::checking-true"]);
        let Case { machine, kernel, .. } = &cases[3];
        assert_eq!(
            (&*machine.smp, &*machine.memory, machine.boot),
            ("6,cores=3", "64", Boot::Uefi)
        );
        assert!(kernel.checking && cases.len() == 4);
    }

    #[test]
    fn only_a_test_that_asks_for_it_needs_smp() {
        let flags = |keys: &str| {
            let cases = parse(&format!("{keys}\nstep = [{{ expect = 'x' }}]")).unwrap();
            Vec::from_iter(cases.iter().map(|case| (case.kernel.uniprocessor, case.needs_smp)))
        };
        assert_eq!(flags(""), [(false, false)]);
        assert_eq!(flags("smp = [1, '1,maxcpus=2']"), [(false, false), (false, true)]);
        assert_eq!(flags("smp = 4\nuniprocessor = [false, true]"), [(false, true), (true, false)]);
        assert_eq!(flags("smp = 1\nuniprocessor = false"), [(false, true)]);
    }

    #[test]
    fn the_manuals_example_is_valid() {
        let example = include_str!("../../../docs/fixtures.md").split("```").nth(1).unwrap();
        assert_eq!(parse(example.trim_start_matches("toml")).unwrap().len(), 3);
    }

    #[test]
    fn a_fault_is_refused_with_its_line_and_cause() {
        let many = format!("smp = {0:?}\nmemory = {0:?}", Vec::from_iter(1..20));
        for (text, line, cause) in [
            ("\nsmpp = 4", 2, "unknown key `smpp`"),
            ("\nsmp = [1 2]", 2, "smp = [1 2]"),
            ("\nsmp = []", 2, "from 1 to 64 values"),
            ("\nsmp = [2, 2]", 2, "a value twice"),
            ("\nsmp = 0", 2, "at least one CPU"),
            (&many, 1, "more than 256 tests"),
            ("\ntimeout = -1", 2, "not a number of seconds"),
            ("\nexit = 'fine'", 2, "`success`, `panic`, `refusal`"),
            ("\nsystem = 'absent.toml'", 2, "no file"),
            ("forbid = [\n'ok',\n'(']", 3, "unclosed group"),
            ("\n[[step]]\nexpect = 'a{99999}{99999}'", 3, "too large"),
            ("\n[[step]]\nexpcet = 'x'", 3, "unknown key `expcet`"),
            ("\n[[step]]\nsend = 'ab'\nrepeat = 9000000", 4, "16 MiB"),
            ("\n[[step]]\nexpect = 'x'\nrepeat = 2", 4, "`send` times `repeat`"),
            ("\nsmp =\u{a0}1", 2, "invisible character U+00A0"),
            ("\n[[step]]\ntcp = 7\nudp = 7", 2, "only one of"),
            ("\n[[step]]\ntcp = 0", 3, "nonzero"),
            ("\n[[step]]\nudp = 7\nechoed = 5", 2, "need a `tcp` port"),
            ("\n[[step]]\ntcp = 7\nnoise = '1GiB'", 2, "at most 16 MiB"),
            ("\n[[step]]", 2, "a step needs"),
            ("\n[[step]]\nsend = 'a'\nmonitor = 'b'", 2, "both"),
        ] {
            let error = parse(&format!("{text}\n[[step]]\nexpect = 'x'")).err().expect(text);
            let message = &error.downcast_ref::<BadInput>().expect("exit status 2").0;
            assert!(message.contains(&format!("demo.toml:{line}: ")), "{text}\n{message}");
            assert!(message.contains(cause), "{text}\n{message}");
        }
        assert!(parse("").is_err() && parse("step = []").is_err());
    }
}
