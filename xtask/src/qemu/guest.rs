//! A running machine: its serial line, its monitor, and how it ends.

use std::collections::VecDeque;
use std::fmt;
use std::io::Write;
use std::net::TcpListener;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::ExitStatus;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use libc::{POLLIN, POLLOUT};
use serde_json::{Value, json};

use super::backtrace::Backtraces;
use super::child::Child;
use super::monitor::{Message, Monitor};
use super::{Machine, Media, Sign, Transcript};
use crate::arch::Arch;
use crate::error::bad_input;
use crate::host;

/// QEMU answers its monitor whatever the guest does, so only a QEMU that is stuck takes this long.
const MONITOR_PATIENCE: Duration = Duration::from_secs(60);
const MAX_TRANSCRIPT: usize = 64 << 20;

/// What became of a machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// The kernel said that it would power off, and did. This alone is a success.
    PoweredOff,
    /// The kernel panicked, and finished its report.
    Panicked,
    /// The kernel refused to boot.
    Refused,
    /// The machine was switched off behind the kernel's back.
    PowerCut,
    /// The kernel stopped, but could not switch the machine off.
    Stranded,
    /// The kernel stopped at the end of a trace, which lies in its memory.
    Traced,
    /// The machine was reset.
    Reset,
    /// A hardware watchdog reset the machine.
    Watchdog,
    /// QEMU is gone.
    Exited(ExitStatus),
    /// It has had this long.
    TimedOut(Duration),
}

impl fmt::Display for Ending {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::PoweredOff => f.write_str("the guest powered off"),
            Self::Panicked => f.write_str("the kernel panicked"),
            Self::Traced => f.write_str("the kernel stopped at the end of its trace"),
            Self::Refused => f.write_str("the kernel refused to boot"),
            Self::PowerCut => f.write_str("the machine went off without `pawl: powering off`"),
            Self::Stranded => {
                f.write_str("the kernel could not switch the machine off or restart it")
            }
            Self::Reset => f.write_str("the machine was reset, as by a triple fault"),
            Self::Watchdog => f.write_str("the hardware watchdog reset the machine"),
            Self::Exited(status) => write!(f, "QEMU exited early ({status})"),
            Self::TimedOut(limit) => write!(f, "timed out after {} s", limit.as_secs_f64()),
        }
    }
}

/// After which resets a machine starts again. Any other, such as a triple fault, ends it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Restarts {
    /// Those that a process asks for.
    Requested,
    /// Also those by which it recovers: of a hardware watchdog, and after a panic with `panic=reboot`.
    Recoveries,
}

/// How a machine is watched.
pub struct Options {
    /// Gets the serial output as it comes, byte for byte.
    pub serial: Box<dyn Write>,
    /// How long it may run.
    pub timeout: Option<Duration>,
    /// Where it waits for a debugger, which then starts it.
    pub debugger: Option<TcpListener>,
}

/// A machine. Dropping it ends QEMU.
pub struct Guest {
    /// What it has printed.
    pub transcript: Transcript,
    /// Those of its processes.
    pub backtraces: Backtraces,
    /// It is [`Restarts::Requested`] at first.
    pub restarts: Restarts,
    qemu: Child,
    monitor: Monitor,
    pub(super) serial: Box<dyn Write>,
    pub(super) arch: Arch,
    /// Leads to QEMU's stub for debuggers, unless the user has that.
    pub(super) stub: Option<UnixStream>,
    kernel: PathBuf,
    started: Instant,
    timeout: Option<Duration>,
    unsent: VecDeque<u8>,
    /// What QEMU wrote to its standard error.
    complaints: Vec<u8>,
    /// The number of the latest command whose reply matters, and that reply.
    awaited: u64,
    reply: Option<Result<Value, String>>,
    /// QEMU's reason for stopping the machine.
    shutdown: Option<String>,
    has_watchdog: bool,
    /// False if the user has told QEMU to do something else when a watchdog expires.
    does_watchdog_reset: bool,
    has_watchdog_fired: bool,
    /// Whether QEMU has been told to reset the machine, and has yet to.
    is_restarting: bool,
    may_firmware_reset: bool,
    exit: Option<ExitStatus>,
}

impl Guest {
    /// Starts QEMU. If it refuses its arguments, the error is the user's.
    pub fn start(machine: &Machine, media: &Media, options: Options) -> Result<Self> {
        let (ours, theirs) = UnixStream::pair()?;
        let mut inherited = vec![theirs.as_raw_fd()];
        let mut plumbing = format!(
            "-chardev socket,id=pawl-monitor,fd={} -mon pawl-monitor,mode=control",
            theirs.as_raw_fd()
        );
        if let Some(listener) = options.debugger.as_ref().map(AsRawFd::as_raw_fd) {
            inherited.push(listener);
            plumbing += &format!(
                " -chardev socket,id=pawl-gdb,fd={listener},server=on,wait=off,nodelay=on"
            );
            plumbing += " -gdb chardev:pawl-gdb";
        }
        let has_stub = !media.arch.is_pc() && options.debugger.is_none();
        let (stub, stubs_end) = has_stub.then(UnixStream::pair).transpose()?.unzip();
        if let Some(end) = stubs_end.as_ref().map(AsRawFd::as_raw_fd) {
            inherited.push(end);
            plumbing += &format!(" -chardev socket,id={},fd={end}", super::stub::CHARDEV);
        }
        let command = machine.command(media, &Vec::from_iter(plumbing.split(' ')))?;
        let mut guest = Self {
            transcript: Transcript::default(),
            backtraces: Backtraces::new(media.programs.clone()),
            started: Instant::now(),
            qemu: Child::spawn(command, inherited)?,
            monitor: Monitor::new(ours),
            serial: options.serial,
            arch: media.arch,
            stub,
            kernel: media.kernel.clone(),
            timeout: options.timeout,
            unsent: VecDeque::new(),
            complaints: Vec::new(),
            awaited: 0,
            reply: None,
            shutdown: None,
            restarts: Restarts::Requested,
            has_watchdog: machine
                .extra
                .iter()
                .any(|word| word.to_string_lossy().starts_with("i6300esb")),
            does_watchdog_reset: machine.watchdog_action() == "reset",
            has_watchdog_fired: false,
            is_restarting: false,
            may_firmware_reset: false,
            exit: None,
        };
        // With this copy open, QEMU's death would go unnoticed.
        drop(theirs);
        if let Err(error) = guest.execute("qmp_capabilities", json!({})) {
            let Some(status) = guest.exit else { return Err(error) };
            return Err(bad_input!("QEMU did not start ({status})\n{}", guest.take_complaints()));
        }
        // QEMU sends at most one WATCHDOG event in a second, so a reset can come before the event that
        // explains it. A paused machine can be asked for the cause, and is then reset like any other.
        if guest.does_watchdog_reset {
            guest.monitor.send("set-action", json!({ "watchdog": "pause" }));
        }
        // The machine runs only now that no event can be missed.
        if options.debugger.is_none() && !machine.has_option(&["S"]) {
            guest.monitor.send("cont", json!({}));
        }
        Ok(guest)
    }

    /// The kernel that it runs.
    pub fn kernel(&self) -> &Path {
        &self.kernel
    }

    /// The time since QEMU was started.
    pub fn elapsed(&self) -> Duration {
        self.started.elapsed()
    }

    /// Types on the serial line, as fast as the guest reads.
    pub fn send(&mut self, input: &[u8]) {
        self.unsent.extend(input);
    }

    /// Whether QEMU has yet to take some of the input.
    pub fn has_unsent_input(&self) -> bool {
        !self.unsent.is_empty()
    }

    /// What QEMU has written to its standard error since the last call.
    pub fn take_complaints(&mut self) -> String {
        String::from_utf8_lossy(&std::mem::take(&mut self.complaints)).trim_end().to_owned()
    }

    /// What has become of the machine, unless it is still running. Once it has stopped, the
    /// transcript has all that it printed.
    pub fn ending(&self) -> Option<Ending> {
        let saw = |sign| self.transcript.has(sign);
        let stopped = match self.shutdown.as_deref() {
            Some("guest-reset") if self.has_watchdog_fired => return Some(Ending::Watchdog),
            Some("guest-reset") if saw(Sign::Panic) && saw(Sign::Rebooting) => true,
            Some("guest-reset" | "host-qmp-system-reset") => return Some(Ending::Reset),
            Some("guest-shutdown") => true,
            // RISC-V's `virt` has a switch that ends QEMU itself.
            _ => {
                self.arch == Arch::Riscv64
                    && self.shutdown.is_none()
                    && self.exit.is_some_and(|it| it.success())
            }
        };
        // A machine that has halted may be waiting for its watchdog.
        let is_halted =
            saw(Sign::Halted) && !(self.has_watchdog && self.restarts == Restarts::Recoveries);
        let is_over = stopped || is_halted || saw(Sign::Stranded);
        if saw(Sign::Panic) && is_over {
            Some(Ending::Panicked)
        } else if saw(Sign::Refusal) && is_over {
            Some(Ending::Refused)
        } else if stopped {
            Some(if saw(Sign::PoweringOff) { Ending::PoweredOff } else { Ending::PowerCut })
        } else if saw(Sign::Stranded) {
            Some(Ending::Stranded)
        } else if saw(Sign::TraceDone) {
            Some(Ending::Traced)
        } else if let Some(status) = self.exit {
            Some(Ending::Exited(status))
        } else {
            self.timeout.filter(|&limit| self.elapsed() >= limit).map(Ending::TimedOut)
        }
    }

    /// Waits until something happens or the time is up, and says whether `other` is readable.
    pub fn advance(&mut self, other: Option<BorrowedFd>) -> Result<bool> {
        self.exchange(other, self.timeout.map(|limit| self.started + limit))
    }

    /// Waits for the machine's ending.
    pub fn wait(&mut self) -> Result<Ending> {
        self.wait_until(|_| false)?.context("the machine has not ended")
    }

    /// Waits until `is_done`, or else returns the machine's ending.
    pub fn wait_until(&mut self, is_done: impl Fn(&Transcript) -> bool) -> Result<Option<Ending>> {
        while !is_done(&self.transcript) {
            if let Some(ending) = self.ending() {
                return Ok(Some(ending));
            }
            self.advance(None)?;
        }
        Ok(None)
    }

    /// Lets the machine finish what it is doing: waits until it ends, or is idle and silent. One
    /// that is never so is left after a second.
    pub fn settle(&mut self) -> Result<()> {
        const LONGEST: Duration = Duration::from_secs(1);
        const SILENCE: Duration = Duration::from_millis(50);
        let give_up = Instant::now() + LONGEST;
        while self.ending().is_none() && Instant::now() < give_up {
            let (length, was_idle) = (self.transcript.len(), self.is_idle()?);
            let end = Instant::now() + SILENCE;
            while self.ending().is_none() && Instant::now() < end {
                self.exchange(None, Some(end))?;
            }
            if was_idle && self.is_idle()? && self.transcript.len() == length {
                break;
            }
        }
        Ok(())
    }

    /// Runs a command of QEMU's human monitor, and returns its reply.
    pub fn monitor(&mut self, command: &str) -> Result<String> {
        self.monitor_on(0, command)
    }

    /// As [`Self::monitor`], from the view of one CPU.
    pub(super) fn monitor_on(&mut self, cpu: usize, command: &str) -> Result<String> {
        let arguments = json!({ "command-line": command, "cpu-index": cpu });
        let reply = self.execute("human-monitor-command", arguments)?;
        Ok(reply.as_str().unwrap_or_default().replace("\r\n", "\n"))
    }

    /// Runs a QMP command.
    pub fn execute(&mut self, command: &str, arguments: Value) -> Result<Value> {
        (self.awaited, self.reply) = (self.monitor.send(command, arguments), None);
        let deadline = Instant::now() + MONITOR_PATIENCE;
        loop {
            if let Some(reply) = self.reply.take() {
                return reply.map_err(|cause| anyhow!("QEMU refused `{command}`: {cause}"));
            }
            if let Some(status) = self.exit {
                bail!(Ending::Exited(status));
            }
            ensure!(Instant::now() < deadline, "QEMU's monitor does not answer");
            self.exchange(None, Some(deadline))?;
        }
    }

    pub(super) fn exchange(
        &mut self,
        other: Option<BorrowedFd>,
        deadline: Option<Instant>,
    ) -> Result<bool> {
        let is_alive = self.exit.is_none();
        // Setting the serial port up empties it, except on a PC, whose kernel keeps what has been typed.
        let is_listening = is_alive && (self.arch.is_pc() || self.transcript.has(Sign::Started));
        let [monitor, input, _, _, other] = host::poll(
            [
                (is_alive.then(|| self.monitor.as_fd()), POLLIN),
                (
                    (is_listening && self.has_unsent_input()).then(|| self.qemu.input.as_fd()),
                    POLLOUT,
                ),
                (self.qemu.output.as_ref().map(AsFd::as_fd), POLLIN),
                (self.qemu.errors.as_ref().map(AsFd::as_fd), POLLIN),
                (other, POLLIN),
            ],
            if is_alive { deadline } else { Some(Instant::now()) },
        )?;
        for message in if monitor { self.monitor.receive()? } else { Vec::new() } {
            match message {
                Message::Reply(number, reply) if number == self.awaited => self.reply = Some(reply),
                Message::Reply(..) => {}
                // A guest may try several ways to reset before QEMU has stopped it.
                Message::Shutdown(_) | Message::Watchdog if self.is_restarting => {}
                Message::Shutdown(reason) => _ = self.shutdown.get_or_insert(reason),
                Message::Watchdog if self.does_watchdog_reset => {
                    self.has_watchdog_fired = true;
                    self.shutdown.get_or_insert_with(|| "guest-reset".to_owned());
                }
                Message::Watchdog => {}
                Message::Reset if std::mem::take(&mut self.is_restarting) => {
                    _ = self.monitor.send("cont", json!({}))
                }
                Message::Reset => {}
                Message::Closed => self.exit = Some(self.qemu.wait()?),
            }
        }
        if input {
            // A failure means a full pipe or a dead QEMU, and the monitor reports the latter.
            let sent = self.qemu.input.write(self.unsent.as_slices().0).unwrap_or(0);
            self.unsent.drain(..sent);
        }
        // This comes after the monitor, so whatever the guest printed before it stopped is read
        // now.
        self.read_output()?;
        self.restart_if_meant();
        Ok(other)
    }

    /// QEMU stops the machine at every reset. This carries out one that was meant.
    fn restart_if_meant(&mut self) {
        let is_recovery = self.has_watchdog_fired || self.transcript.has(Sign::Panic);
        let is_meant = self.has_watchdog_fired || self.transcript.has(Sign::Rebooting);
        // SeaBIOS finds its own traces after a reset, and resets the machine once more to be rid of them.
        let is_by_firmware = self.may_firmware_reset && !self.transcript.has(Sign::Started);
        let is_allowed =
            is_by_firmware || is_meant && (!is_recovery || self.restarts == Restarts::Recoveries);
        if is_allowed && self.shutdown.take_if(|reason| reason == "guest-reset").is_some() {
            self.monitor.send("set-action", json!({ "reboot": "reset" }));
            self.monitor.send("system_reset", json!({}));
            self.monitor.send("set-action", json!({ "reboot": "shutdown" }));
            (self.is_restarting, self.has_watchdog_fired) = (true, false);
            self.may_firmware_reset = !is_by_firmware;
            self.transcript.forget_signs();
        }
    }

    /// Lets the machine run until something happens, but no longer than a millisecond. That suits a
    /// caller which waits for something besides the machine.
    pub fn step(&mut self) -> Result<()> {
        self.exchange(None, Some(Instant::now() + Duration::from_millis(1))).map(drop)
    }

    fn read_output(&mut self) -> Result<()> {
        let output = take_ready(&mut self.qemu.output)?;
        self.serial
            .write_all(&output)
            .and_then(|()| self.serial.flush())
            .context("cannot pass the serial output on")?;
        self.transcript.push(&output);
        self.backtraces.push(&output);
        if self.shutdown.is_some() || self.exit.is_some() {
            self.transcript.close();
        }
        self.complaints.extend(take_ready(&mut self.qemu.errors)?);
        let length = self.transcript.len() + self.complaints.len();
        ensure!(length <= MAX_TRANSCRIPT, "more than {} MiB of output", MAX_TRANSCRIPT >> 20);
        Ok(())
    }
}

/// All that a pipe holds now. The pipe is closed at its end.
fn take_ready(pipe: &mut Option<impl std::io::Read + AsFd>) -> Result<Vec<u8>> {
    // A pipe holds at most this much, so a writer that never pauses cannot keep the reader here.
    const LARGEST_PIPE: usize = 1 << 20;
    let mut bytes = Vec::new();
    while let Some(open) = pipe
        && bytes.len() < LARGEST_PIPE
        && host::poll([(Some(open.as_fd()), POLLIN)], Some(Instant::now()))?[0]
    {
        match host::read_some(open)? {
            Some(more) => bytes.extend(more),
            None => *pipe = None,
        }
    }
    Ok(bytes)
}
