//! The table through which a port enters a system call.

use pawl_abi::syscall::Call;

use crate::ipc::Slots;
use crate::syscall::{Status, device, dispatch_slow, doorbell, futex, message, thread, waiting};
use crate::{object, preempt, sched};

/// Carries out the system call with the given number, and returns its status.
///
/// # Safety
/// The CPU must have come from user mode to the thread's stack, and masked interrupts.
pub type Handler = unsafe extern "C" fn(&Slots, u64) -> u64;

/// Defines a handler. Each includes the entry to the kernel and the return, so that a system call needs
/// only one stack frame. `waking` marks a call that is likely to wake a thread and switch to it.
macro_rules! handler {
    ($name:ident, |$slots:ident, $number:pat_param, $irq:ident| $body:expr) => {{
        unsafe extern "C" fn $name($slots: &Slots, $number: u64) -> u64 {
            // SAFETY: the caller's promise.
            let mut guard = unsafe { preempt::enter_kernel() };
            let $irq = &mut *guard;
            let status: Status = $body;
            sched::return_to_user(guard, object::exit_thread);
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

/// The handler for each call number. The last entry fails with `UnknownCall`, and also serves every
/// higher number.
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
    table[Call::DoorbellRing as usize] = handler!(waking doorbell::ring);
    table[Call::DoorbellPeer as usize] = handler!(doorbell::is_peer_open);
    table[Call::PortRead as usize] = handler!(device::port_read);
    table[Call::PortWrite as usize] = handler!(device::port_write);
    table
};

/// The index of the last entry, which is higher than the number of any system call.
pub const LAST_HANDLER: usize = 127;
