//! Notifications: a word of bits that any context can set, and a thread can wait for.

use pawl_abi::Error;
use pawl_abi::info::WaitKind;
use spin::Once;

use super::Endpoint;
use crate::mm::{Account, Ref};
use crate::sync::{IrqGuard, Order, SpinLock, Wait, WaitLock};

/// Event bits, and the threads that wait for them.
#[repr(C)]
pub struct Notification {
    /// Guards the bits that no thread has taken yet. A waiter's wake-up value is the bits that it gets,
    /// or 0 if the notification was bound to an endpoint during the wait.
    waiters: WaitLock<u64>,
    /// Once this is set, the bits go to the endpoint's servers instead. It is set and tested under the
    /// lock.
    endpoint: Once<Ref<Endpoint>>,
}

const _: () = assert!(usize::BITS == u64::BITS, "a wake-up value holds the bits");

impl Notification {
    pub fn new(account: &'static Account) -> Result<Ref<Self>, Error> {
        let waiters = WaitLock::new(Order::Priority, 0).tagged(WaitKind::Notification as u8);
        Ref::new(Self { waiters, endpoint: Once::new() }, account)
    }

    /// Gives `bits`, which must not be 0, to the highest waiter, or keeps them for the next.
    #[inline(always)]
    pub fn signal(&self, bits: u64, irq: &mut IrqGuard) {
        let mut queue = self.waiters.lock(irq);
        if let Some(endpoint) = self.endpoint.get() {
            queue.unlock();
            endpoint.signal(bits, irq);
        } else if let Some(waiter) = queue.take_first() {
            queue.unlock();
            waiter.with_note(bits as usize).wake(irq);
        } else {
            *queue |= bits;
        }
    }

    /// Takes all the bits, and first waits for some if there are none. It fails with [`Error::Busy`] if
    /// the notification is bound to an endpoint.
    #[inline(always)]
    pub fn wait(&self, wait: Wait, irq: &mut IrqGuard) -> Result<u64, Error> {
        let mut queue = self.waiters.lock(irq);
        let bits = match core::mem::take(&mut *queue) {
            0 if !self.endpoint.is_completed() => queue.wake_and_wait(None, wait, 0)? as u64,
            bits => bits,
        };
        if bits == 0 { Err(Error::Busy) } else { Ok(bits) }
    }

    /// Sends the bits to `endpoint` from now on, so that a server can wait for calls and events at
    /// once. Threads that wait for the notification itself fail. A binding cannot be changed.
    pub fn bind(&self, endpoint: &Ref<Endpoint>, irq: &mut IrqGuard) -> Result<(), Error> {
        let mut queue = self.waiters.lock(irq);
        if self.endpoint.is_completed() {
            return Err(Error::Busy);
        }
        self.endpoint.call_once(|| endpoint.clone());
        let bits = core::mem::take(&mut *queue);
        drop(queue);
        if bits != 0 {
            endpoint.signal(bits, irq);
        }
        self.waiters.wake_while(0, irq, |_| true);
        Ok(())
    }
}

/// A notification, and the bits to set in it.
#[derive(Clone)]
pub struct Signal {
    notification: Ref<Notification>,
    bits: u64,
}

impl Signal {
    #[inline]
    pub fn new(notification: Ref<Notification>, bits: u64) -> Result<Self, Error> {
        if bits == 0 { Err(Error::InvalidArgument) } else { Ok(Self { notification, bits }) }
    }

    #[inline(always)]
    pub fn send(&self, irq: &mut IrqGuard) {
        self.notification.signal(self.bits, irq);
    }
}

/// The signal to send when some event happens in the kernel. An event has at most one listener.
pub struct Subscription(SpinLock<Option<Signal>>);

impl Subscription {
    pub const fn new() -> Self {
        Self(SpinLock::new(None).named("subscription"))
    }

    /// Replaces the listener. The former signal is dropped after the lock is released.
    pub fn set(&self, signal: Option<Signal>) {
        let former = core::mem::replace(&mut *self.0.lock_irq(), signal);
        drop(former);
    }

    pub fn is_taken(&self) -> bool {
        self.0.lock_irq().is_some()
    }

    #[inline]
    pub fn get(&self, irq: &IrqGuard) -> Option<Signal> {
        self.0.lock_in(irq).clone()
    }

    /// Signals the listener, and returns whether there is one.
    pub fn signal(&self) -> bool {
        let mut irq = IrqGuard::enter();
        let signal = self.get(&irq);
        signal.inspect(|signal| signal.send(&mut irq)).is_some()
    }
}
