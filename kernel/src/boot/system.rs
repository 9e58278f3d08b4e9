//! Starts the system in the boot image, and looks after the processes that have no supervisor.
//!
//! Normally the only such process is the supervisor itself. Each has a kernel thread named `init` as its
//! keeper, which is the thread that loads a process and tears it down.

use core::time::Duration;

use pawl_abi::image::Image;
use pawl_abi::info::{Cause, ProcessState};
use pawl_abi::{Instant, Priority};
use spin::Once;

use super::{OrRefuse, refuse};
use crate::base::cmdline;
use crate::diag::{self, probe, trace};
use crate::ipc::{self, Notification, Signal};
use crate::mm::Account;
use crate::object::{Process, System, system};
use crate::sched::{self, Spec};
use crate::sync::{IrqGuard, Wait};
use crate::time;

/// The least time from one start of the supervisor to the next.
const RESTART_INTERVAL: Duration = Duration::from_millis(100);

static IMAGE: Once<Image> = Once::new();

/// The processes that the kernel looks after: the supervisor, or all if there is none.
fn unsupervised() -> impl Iterator<Item = &'static Process> {
    let is_supervised = system().processes.iter().any(Process::is_supervisor);
    system().processes.iter().filter(move |process| process.is_supervisor() || !is_supervised)
}

/// Starts the system in the boot image.
pub fn run_system() -> ! {
    let image = IMAGE.call_once(|| match super::image() {
        [] => refuse(format_args!(
            "system.img is missing: give it to the loader, with QEMU's -initrd"
        )),
        bytes => {
            Image::decode(bytes).unwrap_or_else(|error| refuse(format_args!("system.img: {error}")))
        }
    });
    System::install(image, super::image()).or_refuse();
    diag::dma::start().or_refuse();
    if cmdline::option("fastpath") == Some("off") || cmdline::option("trace").is_some() {
        ipc::close_fast_paths();
    }
    if let Some(milliseconds) = cmdline::number("trace") {
        trace::start(Duration::from_millis(milliseconds)).or_refuse();
    }
    if let Some(milliseconds) = cmdline::number("observe") {
        diag::jobs::observe(Duration::from_millis(milliseconds)).or_refuse();
    }
    probe::start();
    for process in unsupervised().skip(1) {
        // The thread starts at the highest priority, so that it is the keeper before any caller waits
        // for the process and needs to lend it priority.
        sched::spawn(Spec::new("init", Priority::MAX), || keep(process, || ())).or_refuse();
    }
    let start_all = || {
        let is_wanted = |process: &&Process| process.spec.autostart || process.is_supervisor();
        unsupervised().filter(is_wanted).for_each(start_at_boot)
    };
    match unsupervised().next() {
        Some(first) => keep(first, start_all),
        None => loop {
            time::sleep_until(Instant::NEVER);
        },
    }
}

/// Makes the calling kernel thread the keeper of a process that has no supervisor, and then calls
/// `begin`. From then on the thread cleans up whenever the process ends. If the process is the
/// supervisor and has failed, the thread also restarts it.
fn keep(process: &'static Process, begin: impl FnOnce()) -> ! {
    let ended = Notification::new(Account::kernel()).or_refuse();
    process.watch(Signal::new(ended.clone(), 1).or_refuse());
    let mut next_start = time::now() + RESTART_INTERVAL;
    begin();
    _ = sched::current().set_priority(process.spec.priority);
    loop {
        if process.info().state != ProcessState::Ended as u8 {
            _ = ended.wait(Wait::FOREVER, &mut IrqGuard::enter());
        } else if clean_up(process) {
            // Keep trying: other processes may hold the memory that it needs, and may free that later.
            loop {
                time::sleep_until(next_start);
                next_start = time::now() + RESTART_INTERVAL;
                let Err(error) = start(process) else { break };
                log::error!("`{}` cannot start: {error}", process.spec.name);
            }
        }
    }
}

/// Logs how the process has ended, and stops it. Returns whether it should be restarted.
fn clean_up(process: &'static Process) -> bool {
    let (name, info) = (process.spec.name, process.info());
    let cause = Cause::from_raw(info.cause.into()).unwrap_or(Cause::None);
    if cause == Cause::Exited {
        log::info!("{name} exited with code {}", info.detail);
    } else {
        log::info!("{name} ended: {cause}, address {:#x}, pc {:#x}", info.detail, info.pc);
    }
    let is_restarting = (cause != Cause::Exited || info.detail != 0) && process.is_supervisor();
    process.stop(is_restarting);
    is_restarting
}

fn start_at_boot(process: &'static Process) {
    match start(process) {
        Ok(_) => {}
        Err(error) if process.is_supervisor() => {
            refuse(format_args!("`{}` cannot start: {error}", process.spec.name))
        }
        Err(error) => {
            log::error!("`{}` cannot start: {error}", process.spec.name);
            process.stop(false);
        }
    }
}

fn start(process: &'static Process) -> Result<pawl_abi::ProcessId, pawl_abi::Error> {
    process.start().inspect_err(|_| diag::report_quota(process))
}
