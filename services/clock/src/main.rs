//! The clock service: the date, from the CMOS real-time clock.

#![no_std]
#![cfg_attr(not(test), no_main)]
#![forbid(unsafe_code)]

mod rtc;

use core::convert::Infallible;

use pawl::device::{self, Ports};
use pawl::ipc::Server;
use pawl::services::clock::{Request, SERVICE};
use pawl::{Error, Priority, Result, log, process, thread};

pawl::main!(main);

fn main() -> Result<Infallible> {
    let ports = process::quietly(|| Ports::open("rtc")).ok();
    let century_register = device::century_register().ok();
    let now = move || rtc::read(ports.as_ref().ok_or(Error::NotFound)?, century_register);
    if now().is_err() {
        log::warn!("this machine has no working real-time clock");
    }
    // At the lowest priority it works at that of its callers.
    let server = thread::Builder::new().name("requests").priority(Priority::MIN);
    server.spawn(move || Server::open(SERVICE)?.serve(|_: Request, _| now()))?.join()
}
