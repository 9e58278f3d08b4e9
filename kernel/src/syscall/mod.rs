//! The system calls, which [`pawl_abi::syscall`] specifies. Each checks all its arguments before it
//! changes anything.
//!
//! A call arrives with interrupts off. The *quick* calls take a bounded number of steps, and keep
//! interrupts off. The *slow* calls run with interrupts on, and can be preempted. One quick call also
//! turns them on: a write to an I/O port during which all other CPUs must pause.

pub mod device;
pub mod doorbell;
pub mod futex;
mod inspect;
mod memory;
pub mod message;
mod process;
pub mod thread;
pub mod waiting;

use pawl_abi::syscall::Call;
use pawl_abi::{Error, Instant, Rights};

use crate::ipc::{Signal, Slots};
use crate::object::{self, Capability, Object, current_process};
use crate::sync::{IrqGuard, Wait};

pub type Status = Result<(), Error>;

/// Carries out one of the calls that run with interrupts on.
pub fn dispatch_slow(number: u64, slots: &Slots, irq: &mut IrqGuard) -> Status {
    let call = Call::from_raw(number).ok_or(Error::UnknownCall)?;
    irq.suspend(|| match slow(call, slots) {
        // Threads that have ended hold their memory until they are reaped, so reap them and try again.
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
        Call::ThreadDetach => thread::find(a).map(|thread| object::detach(&thread)),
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
        Call::InterruptBind => device::bind(a, b, c),
        Call::InterruptAck => device::acknowledge(a),
        Call::BusMemory => device::bus_memory(a, b).map(one),
        Call::BusPorts => device::bus_ports(a, b).map(one),
        Call::BusInterrupt => device::bus_interrupt([a, b, c], d, e).map(one),
        Call::BusMessage => device::bus_message([a, b, c], d, e).map(one),
        Call::BusMaster => device::bus_master(a, b, c).map(two),
        Call::Route => device::route(a, b, c),
        Call::PowerOff => process::power_off(),
        Call::Reboot => process::reboot(),
        Call::ProcessStart => process::start(a).map(one),
        Call::ProcessStop => process::stop(a, b),
        Call::Subscribe => process::subscribe(a, b, c),
        Call::ProcessWatch => process::watch(a, b, c),
        Call::CheckIn => process::check_in(),
        Call::ProcessCheck => process::check(a).map(one),
        _ => Err(Error::UnknownCall),
    }
}

/// Converts an argument to a narrower integer type, if it fits.
fn narrow<T: TryFrom<u64>>(argument: u64) -> Result<T, Error> {
    argument.try_into().map_err(|_| Error::InvalidArgument)
}

fn handle(argument: u64) -> Result<u32, Error> {
    argument.try_into().map_err(|_| Error::BadHandle)
}

/// A wait until `deadline`. Like every wait in a system call, it also ends if the thread is killed.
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
