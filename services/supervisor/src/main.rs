//! The supervisor decides when each process runs. The kernel builds and tears down the processes,
//! and keeps their state, so a restarted supervisor picks up where the last one ended.

#![no_std]
#![cfg_attr(not(test), no_main)]
#![forbid(unsafe_code)]

mod backoff;
mod child;

use core::convert::Infallible;

use child::Child;
use pawl::ipc::{Notification, Received, Server};
use pawl::prelude::*;
use pawl::services::supervisor::{Request, SERVICE};
use pawl::sys::abi::image::Manifest;
use pawl::system::{self, supervise};
use pawl::time::Instant;
use pawl::{Error, Result, process};

pawl::main!(main);

/// The kernel restarts a supervisor that fails.
const RESTART_ME: u32 = 75;

fn main() -> Result<Infallible> {
    let server = Server::<Request, Result<()>>::open(SERVICE)?;
    let endings = Notification::new()?;
    server.bind(&endings)?;
    supervise::watch(&endings, 1)?;

    let manifest = system::manifest()?;
    let manifest = Manifest::decode(&manifest).map_err(|_| Error::InvalidArgument)?;
    let me = process::info();
    let mut children: Vec<Child> = (manifest.processes.iter().enumerate())
        .filter(|(_, process)| process.name != me.name())
        .map(|(index, process)| Child::new(index, process))
        .collect();

    // Calls to every service must wait before the first client starts.
    let states = system::processes()?;
    children.iter_mut().for_each(|child| child.adopt(&states));

    loop {
        let now = Instant::now();
        children.iter_mut().for_each(|child| child.start_if_due(now));
        let received = match children.iter().filter_map(Child::due).min() {
            Some(due) => server.receive_timeout(due - Instant::now()),
            None => server.receive(),
        };
        match received {
            Ok(Received::Call(Request::Restart(name), _)) if name == me.name() => {
                let _ = server.reply(&Ok(()));
                process::exit(RESTART_ME);
            }
            Ok(Received::Call(request, _)) => {
                // The caller may be the process that was just stopped.
                let _ = server.reply(&answer(&request, me.name(), &mut children));
            }
            Ok(Received::Signal(_)) => {
                let states = system::processes()?;
                children.iter_mut().for_each(|child| child.reap(&states));
            }
            Err(Error::TimedOut) => {}
            Err(error) => return Err(error),
        }
    }
}

fn answer(request: &Request, own_name: &str, children: &mut [Child]) -> Result<()> {
    let (Request::Start(name) | Request::Stop(name) | Request::Restart(name)) = request else {
        return Err(Error::InvalidArgument);
    };
    let child = children.iter_mut().find(|child| child.name() == name);
    match (request, child) {
        (Request::Start(_), Some(child)) => child.start(),
        (Request::Stop(_), Some(child)) => child.stop(),
        (_, Some(child)) => child.restart(),
        (_, None) if name != own_name => Err(Error::NotFound),
        (Request::Start(_), None) => Err(Error::Busy),
        (_, None) => Err(Error::Denied),
    }
}
