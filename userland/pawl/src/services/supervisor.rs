//! The `supervisor` service, which starts and stops processes.

use alloc::string::String;

use crate::Result;
use crate::ipc::Client;

/// The service's name.
pub const SERVICE: &str = "supervisor";

crate::wire! {
    /// What the service is asked. A string names a process. It replies `Result<()>`.
    #[derive(Clone, Debug, PartialEq, Eq)]
    #[non_exhaustive]
    pub enum Request {
        /// See [`Supervisor::start`].
        Start(String),
        /// See [`Supervisor::stop`].
        Stop(String),
        /// See [`Supervisor::restart`].
        Restart(String),
        /// See [`Supervisor::check_health`].
        Health,
    }
}

/// A client of the service. Its methods fail with `NotFound` if no process has the name.
#[derive(Debug)]
pub struct Supervisor(Client<Request, Result<()>>);

impl Supervisor {
    /// Opens the service.
    pub fn open() -> Result<Self> {
        Client::open(SERVICE).map(Self)
    }

    /// Starts a process. Fails with `Busy` if it runs.
    pub fn start(&self, name: &str) -> Result<()> {
        self.0.call(&Request::Start(name.into()))?
    }

    /// Stops a process, if it runs, and cancels any restart that is due. Fails with `Denied` for the
    /// supervisor itself.
    pub fn stop(&self, name: &str) -> Result<()> {
        self.0.call(&Request::Stop(name.into()))?
    }

    /// Stops a process, if it runs, and starts it at once. Calls to it wait meanwhile.
    pub fn restart(&self, name: &str) -> Result<()> {
        self.0.call(&Request::Restart(name.into()))?
    }

    /// Succeeds if every process with a `watchdog` is alive, or has stopped as it was meant to. Otherwise
    /// it fails with `TimedOut`. The driver of a hardware watchdog asks this before it feeds its device.
    pub fn check_health(&self) -> Result<()> {
        self.0.call(&Request::Health)?
    }
}
