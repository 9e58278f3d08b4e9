//! Notifications: a word of bits that any context can set, and a thread can wait for.

use pawl_abi::Error;
use pawl_abi::info::WaitKind;

use super::Endpoint;
use crate::mm::{Account, Ref};
use crate::sync::{IrqGuard, Order, SpinLock, Wait, WaitLock};

/// A waiter is woken with the bits as its note, or with none if it cannot wait any longer.
pub struct Notification(WaitLock<State>);

struct State {
    bits: u64,
    /// Where the bits go instead. It is set at most once.
    endpoint: Option<Ref<Endpoint>>,
}

const _: () = assert!(usize::BITS == u64::BITS, "a note holds the bits");

impl Notification {
    pub fn new(account: &'static Account) -> Result<Ref<Self>, Error> {
        let queue = WaitLock::new(Order::Priority, State { bits: 0, endpoint: None });
        Ref::new(Self(queue.tagged(WaitKind::Notification as u8)), account)
    }

    /// `bits` must not be 0.
    #[inline(always)]
    pub fn signal(&self, bits: u64, irq: &mut IrqGuard) {
        let mut queue = self.0.lock(irq);
        if let Some(endpoint) = &queue.endpoint {
            // SAFETY: it is set only once, so the notification keeps it.
            let endpoint = unsafe { Ref::as_ptr(endpoint).as_ref() };
            queue.unlock();
            endpoint.signal(bits, irq);
        } else if let Some(waiter) = queue.take_first() {
            queue.unlock();
            waiter.with_note(bits as usize).wake(irq);
        } else {
            queue.bits |= bits;
        }
    }

    #[inline(always)]
    pub fn wait(&self, wait: Wait, irq: &mut IrqGuard) -> Result<u64, Error> {
        let mut queue = self.0.lock(irq);
        let bits = match core::mem::take(&mut queue.bits) {
            0 if queue.endpoint.is_none() => queue.wake_and_wait(None, wait, 0)? as u64,
            bits => bits,
        };
        if bits == 0 { Err(Error::Busy) } else { Ok(bits) }
    }

    pub fn bind(&self, endpoint: &Ref<Endpoint>, irq: &mut IrqGuard) -> Result<(), Error> {
        let mut queue = self.0.lock(irq);
        if queue.endpoint.is_some() {
            return Err(Error::Busy);
        }
        queue.endpoint = Some(endpoint.clone());
        let bits = core::mem::take(&mut queue.bits);
        drop(queue);
        if bits != 0 {
            endpoint.signal(bits, irq);
        }
        self.0.wake_while(0, irq, |_| true);
        Ok(())
    }
}

/// Certain bits of a certain notification.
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

/// The one listener to an event in the kernel.
pub struct Subscription(SpinLock<Option<Signal>>);

impl Subscription {
    pub const fn new() -> Self {
        Self(SpinLock::new(None).named("subscription"))
    }

    pub fn set(&self, signal: Option<Signal>) {
        let former = core::mem::replace(&mut *self.0.lock_irq(), signal);
        drop(former);
    }

    pub fn is_taken(&self) -> bool {
        self.0.lock_irq().is_some()
    }

    /// Tells the listener, and returns whether there is one.
    pub fn signal(&self) -> bool {
        let mut irq = IrqGuard::enter();
        let signal = self.0.lock_in(&irq).clone();
        signal.inspect(|signal| signal.send(&mut irq)).is_some()
    }
}
