//! Calls about the calling process, and privileged calls that control other processes or the machine.

use log::Level;
use pawl_abi::image::MAX_NAME;
use pawl_abi::info::Cause;
use pawl_abi::syscall::{Event, LOG_BYTES};
use pawl_abi::{Error, GrantKind, Privileges, Rights};

use super::{Status, signal_of};
use crate::diag::logging::{self, LogRecord};
use crate::diag::{self, shutdown};
use crate::mm::UserAddr;
use crate::object::{Process, current_process, exit_thread, system};

pub fn exit(code: u64) -> ! {
    if code != 0 {
        diag::report_quota(current_process());
    }
    current_process().end(Cause::Exited, code, 0);
    exit_thread()
}

pub fn log(level: u64, address: u64, length: u64) -> Status {
    let mut record = match level.checked_sub(1) {
        None => LogRecord::EMPTY,
        Some(level) => {
            let level = Level::iter().nth(level as usize).ok_or(Error::InvalidArgument)?;
            LogRecord::new(format_args!(
                "{}{}: ",
                logging::prefix(level),
                current_process().spec.name
            ))
        }
    };
    let mut buffer = [0; LOG_BYTES];
    let text = &mut buffer[..length.min(LOG_BYTES as u64) as usize];
    UserAddr(address).read_bytes(text)?;
    record.extend(text);
    // The supervisor logs about other processes, so its own priority does not say how urgent a record is.
    if !current_process().is_supervisor() {
        record.priority = crate::sched::current().priority();
    }
    logging::append(&record);
    Ok(())
}

pub fn grant(kind: u64, address: u64, length: u64) -> Result<u64, Error> {
    let (process, kind) =
        (current_process(), GrantKind::from_raw(kind).ok_or(Error::InvalidArgument)?);
    let mut buffer = [0; MAX_NAME];
    let name = buffer.get_mut(..length as usize).ok_or(Error::NotFound)?;
    UserAddr(address).read_bytes(name)?;
    process.handles.insert(process.open_grant(kind, name)?).map(u64::from)
}

pub fn duplicate(handle: u64, rights: u64) -> Result<u64, Error> {
    let (handles, rights) =
        (&current_process().handles, Rights::from_bits(rights).ok_or(Error::InvalidArgument)?);
    handles.insert(handles.get(handle, |held| held.duplicate(rights))?).map(u64::from)
}

pub fn power_off() -> Status {
    current_process().require(Privileges::POWER)?;
    diag::report_pending_failures();
    shutdown::power_off()
}

pub fn reboot() -> Status {
    current_process().require(Privileges::POWER)?;
    diag::report_pending_failures();
    shutdown::reboot()
}

fn supervised(index: u64) -> Result<&'static Process, Error> {
    current_process().require(Privileges::SUPERVISE)?;
    let process = system().processes.get(index as usize).ok_or(Error::NotFound)?;
    if process.is_supervisor() { Err(Error::Deadlock) } else { Ok(process) }
}

pub fn start(index: u64) -> Result<u64, Error> {
    let process = supervised(index)?;
    process.start().map(|id| id.raw().into()).inspect_err(|_| diag::report_quota(process))
}

pub fn stop(index: u64, is_restarting: u64) -> Status {
    supervised(index).map(|process| process.stop(is_restarting != 0))
}

pub fn watch(index: u64, notification: u64, bits: u64) -> Status {
    supervised(index)?.watch(signal_of(notification, bits)?);
    Ok(())
}

pub fn check_in() -> Status {
    current_process().check_in();
    Ok(())
}

pub fn check(index: u64) -> Result<u64, Error> {
    supervised(index)?.check_watchdog().map(|deadline| deadline.as_nanos())
}

pub fn subscribe(event: u64, notification: u64, bits: u64) -> Status {
    let process = current_process();
    match Event::from_raw(event) {
        Some(Event::ProcessEnded) if process.is_supervisor() => {
            system().process_ended.set(Some(signal_of(notification, bits)?))
        }
        Some(Event::Log) if process.is_console() => {
            process.on_release.call_once(|| || logging::hand_over(None));
            logging::hand_over(Some(signal_of(notification, bits)?))
        }
        Some(_) => return Err(Error::Denied),
        None => return Err(Error::InvalidArgument),
    }
    Ok(())
}
