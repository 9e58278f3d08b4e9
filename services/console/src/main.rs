//! The console: the driver of the serial port. It shows the log, and is the terminal of the shell.
//!
//! A thread can hold only one call at a time, so each job that waits has a thread of its own.

#![no_std]
#![cfg_attr(not(test), no_main)]
#![forbid(unsafe_code)]

mod display;
mod port;
mod ring;
mod screen;
mod uart;

use core::convert::Infallible;

use display::Display;
use pawl::device::Interrupt;
use pawl::ipc::{Notification, Received, Server, Wire};
use pawl::memory::SharedMemory;
use pawl::prelude::*;
use pawl::process::{self, Termination};
use pawl::services::console::{INPUT_SERVICE, InputRequest, OUTPUT_SERVICE};
use pawl::thread::{self, Thread};
use pawl::{Error, Priority, Result, log, system};
use port::Port;
use ring::Ring;

pawl::main!(main);

const DEVICE: &str = "console";
const INPUT_REGION: &str = "console-input";

fn main() -> Result<()> {
    let mut uart = match uart::find() {
        Err(Error::NotFound) => {
            log::warn!("this machine has no serial port");
            return Ok(());
        }
        uart => uart?,
    };
    // Until this returns, the kernel may be writing to the port.
    let news = Notification::new()?;
    system::display::watch(&news, 1)?;

    uart.take_over()?;
    let interrupts = Notification::new()?;
    let line = Interrupt::open(DEVICE)?;
    line.bind(&interrupts, 1)?;

    let cells = Box::leak(Box::new(SharedMemory::open(INPUT_REGION)?.map()?));
    let port = &*Box::leak(Box::new(Port::new(uart, Ring::recover(cells))?));
    let priority = process::info().priority;
    let display = &*Box::leak(Box::new(Display::new(port, priority)?));
    let log_thread = spawn("log", || display.show_log())?;
    spawn("pace", move || display.pace(&news, log_thread))?;
    spawn("output", || serve_output(display))?;
    spawn("input", move || serve_input(port, priority))?;

    loop {
        let delay = port.handle_interrupt()?;
        line.acknowledge()?;
        match delay.map_or_else(|| interrupts.wait(), |delay| interrupts.wait_timeout(delay)) {
            Ok(_) | Err(Error::TimedOut) => {}
            Err(error) => return Err(error),
        }
    }
}

/// Runs a job whose failure ends the console, for the supervisor to restart.
fn spawn(name: &str, job: impl FnOnce() -> Result<Infallible> + Send + 'static) -> Result<Thread> {
    let builder = thread::Builder::new().name(name).stack_size(16 << 10);
    builder.spawn(move || process::exit(job().report())).map(|handle| handle.thread())
}

/// Waits for a service's first call, and from then on leaves the thread only the priority that it
/// inherits from its callers. It could not count on that before it had received.
fn first_call<Request: Wire, Reply: Wire>(
    server: &Server<Request, Reply>,
) -> Result<Received<Request>> {
    let received = server.receive()?;
    thread::current().set_priority(Priority::MIN)?;
    Ok(received)
}

fn serve_output(display: &Display) -> Result<Infallible> {
    let server = Server::<Vec<u8>, ()>::open(OUTPUT_SERVICE)?;
    let mut received = first_call(&server)?;
    loop {
        if let Received::Call(text, writer) = received {
            display.write(writer, text)?;
        }
        received = server.reply_and_receive(&())?;
    }
}

fn serve_input(port: &Port, highest: Priority) -> Result<Infallible> {
    let server = Server::<InputRequest, Vec<u8>>::open(INPUT_SERVICE)?;
    let mut received = first_call(&server)?;
    loop {
        match received {
            Received::Call(InputRequest::Read, _) => {
                // The line must leave the ring before its reader goes on. If that restarted the
                // console, it would get the line again.
                let me = thread::current();
                port.read(|line| {
                    me.set_priority(highest).and_then(|()| server.reply(line)).is_ok()
                })?;
                me.set_priority(Priority::MIN)?;
            }
            Received::Call(InputRequest::Pause, _) => {
                port.pause()?;
                let _ = server.reply(&Vec::new());
            }
            _ => {}
        }
        received = server.receive()?;
    }
}
