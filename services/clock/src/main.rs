//! The clock service: the date, from the board's real-time clock.

#![no_std]
#![cfg_attr(not(test), no_main)]
#![forbid(unsafe_code)]

mod cmos;
mod counter;

use core::convert::Infallible;

use counter::Counter;
use pawl::device::{self, Ports};
use pawl::ipc::Server;
use pawl::services::clock::{Request, SERVICE};
use pawl::sys::abi::board::Device;
use pawl::{Error, Priority, Result, log, process, thread};

pawl::main!(main);

fn main() -> Result<Infallible> {
    let counter = device::describe(Device::Rtc).and_then(Counter::open).ok();
    let ports = process::quietly(|| Ports::open("rtc")).ok();
    let century_register = device::century_register().ok();
    let now = move || match &counter {
        Some(counter) => counter.read(),
        None => cmos::read(ports.as_ref().ok_or(Error::NotFound)?, century_register),
    };
    if now().is_err() {
        log::warn!("this machine has no working real-time clock");
    }
    // At the lowest priority it works at that of its callers.
    let server = thread::Builder::new().name("requests").priority(Priority::MIN);
    server.spawn(move || Server::open(SERVICE)?.serve(|_: Request, _| now()))?.join()
}
