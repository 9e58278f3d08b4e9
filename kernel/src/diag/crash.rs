//! The log records that explain why a process has ended.

use core::fmt;

use pawl_abi::info::{self, Cause, ProcessState};
use pawl_abi::report::{Backtrace, ThreadName};

use super::{process_name, stack};
use crate::arch::context::Registers;
use crate::diag::logging::{self, LogRecord};
use crate::ipc::deadlock::name_of;
use crate::mm::{PROGRAM, UserAddr};
use crate::object::{Process, system};
use crate::sched;

/// Logs where the calling thread has faulted. The process controls the stack frames, so the backtrace
/// trusts nothing that it reads.
pub fn report_fault(cause: Cause, registers: &Registers) {
    let thread = sched::current();
    let read = |address: usize| {
        let mut word = [0; size_of::<usize>()];
        UserAddr(address as u64).read_bytes(&mut word).ok().map(|()| usize::from_ne_bytes(word))
    };
    let is_code = |address: &usize| PROGRAM.contains(address);
    let frameless = registers.frameless_caller(read).filter(is_code);
    let mut frames = registers.backtrace(read);
    let pc = frames.next().unwrap_or_default();
    let backtrace =
        Backtrace::of_fault(name_of(&thread), pc, frameless, frames.take_while(is_code));
    let mut record = LogRecord::new(format_args!("pawl: "));
    record.extend(backtrace.as_bytes());
    logging::append(&record);

    if let Some(stack) = (cause == Cause::StackOverflow).then(|| stack::range(&thread)).flatten() {
        let name = name_of(&thread);
        let remedy = fmt::from_fn(|f| match thread.user.entry {
            Some(entry) if entry.is_first => {
                write!(f, "`stack` under [process.{}] in system.toml", name.process)
            }
            _ => f.write_str("its `thread::Builder::stack_size`"),
        });
        log::info!(
            "thread {name} has used all {} KiB of its stack; raise {remedy}",
            stack.len() >> 10
        );
    }
}

/// Logs that a failing process has run out of memory, if its latest request exceeded its quota. A
/// refusal alone is not logged, because a program may ask for more than it needs and do without.
pub fn report_quota(process: &Process) {
    let Some(refusal) = process.account.take_refusal() else { return };
    let (own, asker) = (process.spec.name, process_name(refusal.asker.process));
    let subject = fmt::from_fn(|f| match info::name(&refusal.asker.name) {
        name if asker == own => {
            write!(f, "thread {}", ThreadName { process: own, id: refusal.asker.id, name })
        }
        _ => f.write_str(own),
    });
    log::info!(
        "{subject} ran out of quota: {} of {} KiB were in use, and it needed {} KiB more; \
         raise `memory` under [process.{own}] in system.toml",
        refusal.used >> 10,
        process.spec.memory >> 10,
        refusal.wanted.div_ceil(1024),
    );
}

/// Logs each process that has failed but has not been stopped yet. This runs just before the power-off,
/// when the process's keeper may not have reported the failure.
pub fn report_pending_failures() {
    for process in &system().processes {
        let (name, info) = (process.spec.name, process.info());
        match Cause::from_raw(info.cause.into()) {
            _ if info.state != ProcessState::Ended as u8 => {}
            None | Some(Cause::Stopped) => {}
            Some(Cause::Exited) if info.detail == 0 => {}
            Some(Cause::Exited) => {
                log::info!("{name} exited with code {}, before the power-off", info.detail)
            }
            Some(cause) => log::info!(
                "{name} ended: {cause}, address {:#x}, pc {:#x}, before the power-off",
                info.detail,
                info.pc
            ),
        }
    }
}
