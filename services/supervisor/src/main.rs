//! The supervisor decides when each process runs. The kernel builds and tears down the processes,
//! and keeps their state, so a restarted supervisor picks up where the last one ended.
//!
//! It has its own priority only while it starts up. Afterwards each process has a thread at its
//! priority, and requests are served at the priority of their callers.

#![no_std]
#![cfg_attr(not(test), no_main)]
#![forbid(unsafe_code)]

mod backoff;
mod child;
mod health;
mod watchdog;

use core::convert::Infallible;

use child::Child;
use health::Health;
use pawl::ipc::{Notification, Received, Server};
use pawl::prelude::*;
use pawl::process::{self, Termination};
use pawl::services::supervisor::{Request, SERVICE};
use pawl::sync::Mutex;
use pawl::sys::abi::image::Manifest;
use pawl::system;
use pawl::time::Instant;
use pawl::{Error, Priority, Result, thread};

pawl::main!(main);

/// The kernel restarts a supervisor that fails.
const RESTART_ME: u32 = 75;
const STACK: usize = 16 << 10;

type Named = (&'static str, Mutex<Child<'static>>);

fn main() -> Result<Infallible> {
    let server = Server::<Request, Result<()>>::open(SERVICE)?;
    let manifest =
        Manifest::decode(system::manifest()?.leak()).map_err(|_| Error::InvalidArgument)?;
    let me = process::info();
    let declared = &*manifest.processes.leak();
    let children: &[Named] = (declared.iter().enumerate())
        .filter(|(_, process)| process.name != me.name())
        .map(|(index, process)| (process.name, Mutex::new(Child::new(index, process))))
        .collect::<Vec<_>>()
        .leak();

    // Calls to every service must wait before the first client starts.
    let mut held: Vec<_> = children.iter().map(|(_, child)| child.lock()).collect();
    let are_new = held.iter_mut().map(|child| child.adopt()).collect::<Result<Vec<_>>>()?;
    for (name, child) in children {
        let keeper = thread::Builder::new().name(name).stack_size(STACK);
        let endings = Notification::new()?;
        keeper.spawn(move || process::exit(child::keep(child, &endings).report()))?;
    }
    for (index, watched) in declared.iter().enumerate().filter(|(_, it)| it.watchdog().is_some()) {
        let priority = watchdog::priority(watched, declared).min(me.ceiling);
        let builder = thread::Builder::new().name("watchdog").priority(priority);
        builder.stack_size(STACK).spawn(move || process::exit(watchdog::watch(index).report()))?;
    }
    let requests = thread::Builder::new().name("requests").priority(Priority::MIN);
    let requests = requests
        .stack_size(STACK)
        .spawn(move || serve(&server, children, Health::new(declared)))?;
    // At boot they start in the order of the manifest, before their threads get hold of them.
    for (mut child, _) in held.into_iter().zip(are_new).filter(|&(_, is_new)| is_new) {
        child.start_if_due(Instant::now());
    }
    requests.join()
}

fn serve(
    server: &Server<Request, Result<()>>,
    children: &[Named],
    mut health: Health,
) -> Result<Infallible> {
    let me = process::info();
    loop {
        thread::current().set_priority(Priority::MIN)?;
        match server.receive()? {
            Received::Call(Request::Restart(name), _) if name == me.name() => {
                // The reply would end the boost, and leave this thread waiting behind everything.
                thread::current().set_priority(me.priority)?;
                let _ = server.reply(&Ok(()));
                process::exit(RESTART_ME);
            }
            Received::Call(Request::Health, _) => _ = server.reply(&health.check()),
            Received::Call(request, _) => {
                if let Request::Start(name) | Request::Stop(name) | Request::Restart(name) =
                    &request
                {
                    health.set_dismissed(name, matches!(request, Request::Stop(_)));
                }
                // The caller may be the process that was just stopped.
                let _ = server.reply(&answer(&request, me.name(), children));
            }
            Received::Signal(_) => {}
        }
    }
}

fn answer(request: &Request, own_name: &str, children: &[Named]) -> Result<()> {
    let (Request::Start(name) | Request::Stop(name) | Request::Restart(name)) = request else {
        return Err(Error::InvalidArgument);
    };
    let mut child = children.iter().find(|child| child.0 == name).map(|child| child.1.lock());
    // It may have ended, while its own thread has had no time to notice.
    child.as_deref_mut().map_or(Ok(()), Child::reap)?;
    match (request, child) {
        (Request::Start(_), Some(mut child)) => child.start(),
        (Request::Stop(_), Some(mut child)) => child.stop(),
        (_, Some(mut child)) => child.restart(),
        (_, None) if name != own_name => Err(Error::NotFound),
        (Request::Start(_), None) => Err(Error::Busy),
        (_, None) => Err(Error::Denied),
    }
}
