//! The object behind a driver's capability to an interrupt line.

use pawl_abi::Error;
use spin::Once;

use crate::base::Wiring;
use crate::ipc::Signal;
use crate::irq::{self, Registration, Request};
use crate::mm::{Account, Ref};
use crate::sync::Mutex;

/// A right to handle one line. Dropping it removes the handler, which may sleep.
pub struct Interrupt {
    request: Request,
    binding: Once<Registration>,
    binder: Mutex<()>,
}

impl Interrupt {
    pub fn new(
        wiring: Wiring,
        route: irq::Route,
        shared: bool,
        account: &'static Account,
    ) -> Result<Ref<Self>, Error> {
        let request = Request { wiring, route, shared, acknowledges: true };
        Ref::new(Self { request, binding: Once::new(), binder: Mutex::new(()) }, account)
    }

    /// Registers a handler that sends `signal` for each interrupt.
    pub fn bind(&self, signal: Signal) -> Result<(), Error> {
        let _binder = self.binder.lock();
        if self.binding.is_completed() {
            return Err(Error::Busy);
        }
        let registration = irq::forward(&self.request, signal)?;
        self.binding.call_once(|| registration);
        Ok(())
    }

    /// Reports that the driver has served its device, so that the line can be unmasked. It may sleep.
    pub fn acknowledge(&self) -> Result<(), Error> {
        // The first interrupt can wake another thread of the driver before `bind` has finished.
        let once_bound = || {
            drop(self.binder.lock());
            self.binding.get()
        };
        self.binding
            .get()
            .or_else(once_bound)
            .map(Registration::acknowledge)
            .ok_or(Error::InvalidArgument)
    }
}
