//! The system calls, which [`pawl_abi::syscall`] specifies. Each checks all its arguments before it
//! changes anything.
//!
//! A call arrives with interrupts off. The *quick* ones, which take a bounded number of steps, keep
//! them off. The others run with interrupts on, and can be preempted. So does a write to a port for
//! which all CPUs must stand still.

mod device;
mod doorbell;
mod futex;
mod inspect;
mod memory;
mod message;
mod process;
mod thread;
mod waiting;

use core::cell::Cell;

use pawl_abi::syscall::{Call, SLOTS};
use pawl_abi::{Error, Instant, Rights};

use crate::ipc::Signal;
use crate::object::{Capability, Object, current_process};
use crate::sched::preempt;
use crate::sync::{IrqGuard, Wait};
use crate::trap;

/// The caller's registers. They are cells because a sender writes those of a thread that waits.
pub type Slots = [Cell<u64>; SLOTS];

type Status = Result<(), Error>;

/// Carries out the system call with the given number, and returns its status.
///
/// # Safety
/// The CPU must have come from user mode to the thread's stack, and masked interrupts.
pub type Handler = unsafe extern "C" fn(&Slots, u64) -> u64;

/// Each handler is a whole passage through the kernel, and so needs only one stack frame.
macro_rules! handler {
    ($name:ident, |$slots:ident, $number:pat_param, $irq:ident| $body:expr) => {{
        unsafe extern "C" fn $name($slots: &Slots, $number: u64) -> u64 {
            // SAFETY: the caller's promise.
            let mut guard = unsafe { preempt::enter_kernel() };
            let $irq = &mut *guard;
            let status: Status = $body;
            trap::return_to_user(guard);
            status.map_or_else(|error| error as u64, |()| 0)
        }
        $name
    }};
    (waking $module:ident::$quick:ident) => {
        handler!($quick, |slots, _, irq| {
            let status = $module::$quick(slots, irq);
            preempt::reschedule_once_if_due(irq);
            status
        })
    };
    ($module:ident::$quick:ident) => {
        handler!($quick, |slots, _, irq| $module::$quick(slots, irq))
    };
}

/// The handler for each number. The last refuses its own, and stands for every higher one.
pub static HANDLERS: [Handler; LAST_HANDLER + 1] = {
    let slow: Handler = handler!(any_slow, |slots, number, irq| dispatch_slow(number, slots, irq));
    let mut table = [slow; LAST_HANDLER + 1];
    table[Call::ThreadSelf as usize] = handler!(thread::own_handle);
    table[Call::Call as usize] = handler!(message::call);
    table[Call::CallWithin as usize] = handler!(message::call_within);
    table[Call::Receive as usize] = handler!(message::receive);
    table[Call::Reply as usize] = handler!(message::reply);
    table[Call::ReplyReceive as usize] = handler!(message::reply_receive);
    table[Call::Signal as usize] = handler!(waking waiting::signal);
    table[Call::Wait as usize] = handler!(waiting::wait);
    table[Call::Yield as usize] = handler!(thread::yield_now);
    table[Call::Now as usize] = handler!(waiting::now);
    table[Call::SleepUntil as usize] = handler!(waiting::sleep_until);
    table[Call::NextPeriod as usize] = handler!(waiting::next_period);
    table[Call::FutexWait as usize] = handler!(futex::futex_wait);
    table[Call::FutexWake as usize] = handler!(futex::futex_wake);
    table[Call::FutexLock as usize] = handler!(futex::lock_mutex);
    table[Call::FutexUnlock as usize] = handler!(unlock_mutex, |slots, _, irq| {
        let status = futex::unlock_mutex(slots, irq);
        preempt::reschedule_after_long_step(irq);
        status
    });
    table[Call::SemaphoreAcquire as usize] = handler!(futex::acquire_unit);
    table[Call::SemaphoreRelease as usize] = handler!(waking futex::release_unit);
    table[Call::RwLockAcquire as usize] = handler!(futex::lock_rw);
    table[Call::RwLockRelease as usize] = handler!(futex::unlock_rw);
    table[Call::MonitorEnter as usize] = handler!(futex::enter_monitor);
    table[Call::MonitorLeave as usize] = handler!(futex::leave_monitor);
    table[Call::ConditionWait as usize] = handler!(futex::wait_for_notification);
    table[Call::ConditionNotify as usize] = handler!(futex::notify);
    table[Call::PortRead as usize] = handler!(device::port_read);
    table[Call::PortWrite as usize] = handler!(device::port_write);
    table
};

/// The first number that is beyond every call.
pub const LAST_HANDLER: usize = 127;

fn dispatch_slow(number: u64, slots: &Slots, irq: &mut IrqGuard) -> Status {
    let call = Call::from_raw(number).ok_or(Error::UnknownCall)?;
    irq.suspend(|| match slow(call, slots) {
        // Threads that have ended hold their memory until they are reaped.
        Err(Error::OutOfMemory | Error::QuotaExceeded | Error::TableFull)
            if current_process().reaper.reap() =>
        {
            slow(call, slots)
        }
        status => status,
    })
}

#[inline(never)]
fn slow(call: Call, slots: &Slots) -> Status {
    let [a, b, c, d, e] = core::array::from_fn(|slot| slots[slot].get());
    let one = |result| slots[0].set(result);
    let two = |(first, second)| (slots[0].set(first), slots[1].set(second)).0;
    match call {
        Call::ThreadSpawn => thread::spawn(a).map(one),
        Call::ThreadExit => thread::exit(a),
        Call::ThreadJoin => thread::join(a, b),
        Call::ThreadDetach => thread::find(a).map(|thread| thread.user.detach()),
        Call::ThreadKill => thread::kill(a),
        Call::ThreadSetPriority => thread::set_priority(a, b),
        Call::ThreadSetAffinity => thread::set_affinity(a, b),
        Call::ThreadInfo => thread::info(a, b),
        Call::Exit => process::exit(a),
        Call::Log => process::log(a, b, c),
        Call::Grant => process::grant(a, b, c).map(one),
        Call::Inspect => inspect::inspect(a, b, c, d).map(two),
        Call::Close => current_process().handles.close(a, false),
        Call::Duplicate => process::duplicate(a, b).map(one),
        Call::EndpointCreate => message::create_endpoint().map(one),
        Call::NotificationCreate => waiting::create_notification().map(one),
        Call::NotificationBind => waiting::bind(a, b),
        Call::Allocate => memory::allocate(a, b).map(one),
        Call::AllocateAligned => memory::allocate_aligned(a, b).map(one),
        Call::MemoryCreate => memory::create(a).map(one),
        Call::Map => memory::map(a, b).map(two),
        Call::Unmap => memory::unmap(a),
        Call::DoorbellOpen => doorbell::open(a, b).map(one),
        Call::DoorbellBind => doorbell::bind(a, b, c),
        Call::DoorbellRing => doorbell::ring(a),
        Call::InterruptBind => device::bind(a, b, c),
        Call::InterruptAck => device::acknowledge(a),
        Call::BusMemory => device::bus_memory(a, b).map(one),
        Call::BusPorts => device::bus_ports(a, b).map(one),
        Call::BusInterrupt => device::bus_interrupt([a, b, c], d, e).map(one),
        Call::Route => device::route(a, b, c),
        Call::PowerOff => process::power_off(),
        Call::ProcessStart => process::start(a).map(one),
        Call::ProcessStop => process::stop(a, b),
        Call::Subscribe => process::subscribe(a, b, c),
        Call::ProcessWatch => process::watch(a, b, c),
        Call::CheckIn => process::check_in(),
        Call::ProcessCheck => process::check(a).map(one),
        _ => Err(Error::UnknownCall),
    }
}

/// An argument as a narrower number.
#[inline(always)]
fn narrow<T: TryFrom<u64>>(argument: u64) -> Result<T, Error> {
    argument.try_into().map_err(|_| Error::InvalidArgument)
}

#[inline(always)]
fn handle(argument: u64) -> Result<u32, Error> {
    argument.try_into().map_err(|_| Error::BadHandle)
}

/// Every wait of a process's thread ends when that is killed.
#[inline(always)]
fn until(deadline: u64) -> Wait {
    Wait::until(Instant::from_nanos(deadline)).interruptible()
}

/// Gives the calling process a handle with all rights to a new object.
fn install(object: Object) -> Result<u64, Error> {
    current_process().handles.insert(Capability::new(object, Rights::ALL)).map(u64::from)
}

fn signal_of(notification: u64, bits: u64) -> Result<Signal, Error> {
    Signal::new(
        current_process()
            .handles
            .get(notification, |held| held.notification(Rights::WRITE).cloned())?,
        bits,
    )
}
