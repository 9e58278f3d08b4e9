//! The TCP/IP service, on `smoltcp`. [`pawl::services::net`] describes what it shares with the card's
//! driver and with its clients.
//!
//! One thread moves frames and bytes, at the process's priority. Another opens sockets, at the priority
//! of its callers. They are two so that no amount of traffic keeps a call from being received.

#![no_std]
#![cfg_attr(not(test), no_main)]
#![forbid(unsafe_code)]

extern crate alloc;

mod address;
mod alarm;
mod client;
mod datagram;
mod link;
mod listener;
mod neighbours;
mod requests;
mod socket;
mod stack;
mod stream;

use core::convert::Infallible;

use address::Setting;
use alarm::Alarm;
use client::Client;
use pawl::ipc::{Notification, Server};
use pawl::prelude::*;
use pawl::process::Termination;
use pawl::services::net::SERVICE;
use pawl::services::net::sockets::{Reply, Request};
use pawl::sync::Mutex;
use pawl::sys::abi::Handle;
use pawl::sys::abi::image::Manifest;
use pawl::{Error, Priority, Result, env, log, process, system, thread};
use stack::{ATTENTION, Next, Stack};

pawl::main!(main);

fn main() -> Result<()> {
    let manifest =
        Manifest::decode(system::manifest()?.leak()).map_err(|_| Error::InvalidArgument)?;
    let clients: Vec<_> =
        manifest.processes.leak().iter().map(|it| Client::new(&it.grants)).collect();
    let setting =
        Setting::parse(env::setting("address").as_deref(), env::setting("gateway").as_deref());
    let setting = match setting.and_then(|setting| check_room(&clients).map(|()| setting)) {
        Ok(setting) => setting,
        // A restart would mend nothing.
        Err(cause) => {
            log::error!("{cause}");
            return Ok(());
        }
    };
    let wakeup: &Notification = Box::leak(Box::new(Notification::new()?));
    let stack: &Mutex<_> = Box::leak(Box::new(Mutex::new(Stack::new(wakeup, clients, setting)?)));
    let requests = thread::Builder::new().name("requests").priority(Priority::MIN);
    requests.spawn(|| process::exit(serve(stack, wakeup).report()))?;

    let alarm: &Alarm = Box::leak(Box::new(Alarm::new()?));
    thread::Builder::new().name("alarm").spawn(|| process::exit(alarm.run(wakeup).report()))?;

    let mut events = 0;
    loop {
        let next = stack.lock().poll(events);
        match next {
            // By way of the notification, so that events are not put off while there is work.
            Next::AtOnce => wakeup.signal(ATTENTION)?,
            Next::By(deadline) => alarm.ring_by(deadline)?,
            Next::OnEvent => {}
        }
        events = wakeup.wait()?;
    }
}

fn serve(stack: &Mutex<Stack>, wakeup: &Notification) -> Result<Infallible> {
    Server::<Request, Result<Reply>>::open(SERVICE)?.serve(|request, caller| {
        let changes_sockets = matches!(request, Request::Open { .. } | Request::Attach { .. });
        let reply = stack.lock().answer(request, caller);
        if changes_sockets {
            wakeup.signal(ATTENTION)?;
        }
        reply
    })
}

/// With room for every client's limit at once, no client can use up what another needs.
fn check_room(clients: &[Client]) -> Result<(), String> {
    const OWN: u64 = 2 << 20;
    /// Each takes two handles, and the service needs a few of its own.
    const MOST_SOCKETS: usize = Handle::LIMIT / 2 - 48;
    let sockets: usize = clients.iter().map(|client| client.limit).sum();
    if sockets > MOST_SOCKETS {
        return Err(format!(
            "its clients may have {sockets} sockets in all, and the most is {MOST_SOCKETS}; \
             lower their `sockets` in system.toml"
        ));
    }
    let needed = OWN + clients.iter().map(Client::most_memory).sum::<u64>();
    if needed <= process::info().memory_quota {
        return Ok(());
    }
    let mebibytes = needed.div_ceil(1 << 20);
    Err(format!(
        "its clients may have more sockets than it has memory for; \
         write `memory = \"{mebibytes}MiB\"` under [process.net] in system.toml"
    ))
}
