//! The threads of the calling process.

use core::time::Duration;

use pawl_abi::syscall::{MIN_INTERVAL, ThreadSpec};
use pawl_abi::{CpuSet, Error, Plain, Priority, Rights};

use super::{Slots, Status, memory, narrow, until};
use crate::arch::paging::USER_END;
use crate::base::{VirtAddr, cpus};
use crate::ipc::deadlock;
use crate::mm::{Ref, UserAddr};
use crate::object::{Entry, current_process, exit_thread};
use crate::sched::{self, Budget, Spec, Thread};
use crate::sync::IrqGuard;

pub fn own_handle(slots: &Slots, _: &mut IrqGuard) -> Status {
    slots[0].set(sched::current().ipc.futex.handle().into());
    Ok(())
}

pub fn yield_now(_: &Slots, irq: &mut IrqGuard) -> Status {
    sched::yield_now(irq);
    Ok(())
}

pub fn find(handle: u64) -> Result<Ref<Thread>, Error> {
    current_process().handles.get(handle, |held| held.thread(Rights::NONE).cloned())
}

fn allowed_priority(level: u64) -> Result<Priority, Error> {
    match Priority::new(narrow(level)?) {
        Priority::IDLE => Err(Error::InvalidArgument),
        priority if priority > current_process().spec.ceiling => Err(Error::Denied),
        priority => Ok(priority),
    }
}

fn allowed_cpus(bits: u64) -> Result<CpuSet, Error> {
    match CpuSet::from_bits(bits) {
        cpus if cpus.is_empty() || !cpus::online().covers(cpus) => Err(Error::NoSuchCpu),
        cpus if !current_process().cpus().covers(cpus) => Err(Error::Denied),
        cpus => Ok(cpus),
    }
}

fn user_address(address: u64) -> Result<VirtAddr, Error> {
    (address <= USER_END as u64).then_some(VirtAddr::new(address as usize)).ok_or(Error::BadAddress)
}

pub fn spawn(address: u64) -> Result<u64, Error> {
    let (process, asked) = (current_process(), UserAddr(address).read::<ThreadSpec>()?);
    let entry = Entry {
        address: user_address(asked.entry)?,
        stack_top: user_address(asked.stack_top)?,
        argument: asked.argument,
        is_first: false,
    };
    let priority = match asked.priority {
        0 => sched::current().task().base_priority(),
        level => allowed_priority(level)?,
    };
    let affinity = if asked.cpus == 0 { process.cpus() } else { allowed_cpus(asked.cpus)? };
    let quantum = match asked.quantum {
        0 => None,
        1..MIN_INTERVAL => return Err(Error::InvalidArgument),
        nanos => Some(Duration::from_nanos(nanos)),
    };
    let budget = match asked.budget {
        0 => None,
        _ if process.spec.budget != 0 => return Err(Error::Denied),
        amount => Some(Budget::new(amount, asked.period, process.account)?),
    };
    process
        .spawn(Spec { name: asked.name, priority, affinity, quantum, budget }, entry)
        .map(u64::from)
}

pub fn exit(stack: u64) -> ! {
    if stack != 0 {
        _ = memory::unmap(stack);
    }
    exit_thread()
}

/// Kills a thread. The thread has to run in order to exit, so it may then use every CPU of its process.
pub fn kill(handle: u64) -> Status {
    let thread = find(handle)?;
    thread.kill();
    current_process().reschedule(|| thread.set_affinity(current_process().cpus()))
}

pub fn join(handle: u64, deadline: u64) -> Status {
    let thread = find(handle)?;
    if thread.id() == sched::current().id() {
        return Err(Error::Deadlock);
    }
    if thread.user.is_exiting() {
        thread.join(until(deadline))?;
    } else {
        deadlock::join(&thread, until(deadline))?;
    }
    // Another joiner, or a detach, may have closed the handle already.
    _ = current_process().handles.close(handle, true);
    Ok(())
}

pub fn set_priority(handle: u64, level: u64) -> Status {
    let (thread, priority) = (find(handle)?, allowed_priority(level)?);
    current_process().reschedule(|| thread.set_priority(priority))
}

pub fn set_affinity(handle: u64, bits: u64) -> Status {
    let (thread, cpus) = (find(handle)?, allowed_cpus(bits)?);
    current_process().reschedule(|| thread.set_affinity(cpus))
}

pub fn info(handle: u64, address: u64) -> Status {
    UserAddr(address).write_bytes(find(handle)?.info().as_bytes())
}
