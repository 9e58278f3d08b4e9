//! The console: the driver of the serial port. It shows the log, and is the terminal of the shell.
//!
//! A thread can hold only one call at a time, so each job that waits has a thread of its own.

#![no_std]
#![cfg_attr(not(test), no_main)]
#![forbid(unsafe_code)]

mod port;
mod ring;
mod screen;
mod uart;

use core::convert::Infallible;

use pawl::device::{Interrupt, Ports};
use pawl::ipc::{Notification, Received, Server};
use pawl::memory::SharedMemory;
use pawl::prelude::*;
use pawl::process::{self, Termination};
use pawl::services::console::{INPUT_SERVICE, InputRequest, OUTPUT_SERVICE};
use pawl::sync::Mutex;
use pawl::system::display;
use pawl::{Error, Result, log, thread};
use port::Port;
use ring::Ring;
use screen::Screen;
use uart::Uart;

pawl::main!(main);

const DEVICE: &str = "console";
const INPUT_REGION: &str = "console-input";

struct Console {
    port: Port,
    /// Held while its bytes are sent, so that they stay together.
    screen: Mutex<Screen>,
}

fn main() -> Result<()> {
    let ports = match Ports::open(DEVICE) {
        Err(Error::NotFound) => {
            log::warn!("this machine has no serial port");
            return Ok(());
        }
        ports => ports?,
    };
    // Until this returns, the kernel may be writing to the port.
    let news = Notification::new()?;
    display::watch(&news, 1)?;

    let uart = Uart::new(ports)?;
    let interrupts = Notification::new()?;
    let line = Interrupt::open(DEVICE)?;
    line.bind(&interrupts, 1)?;

    let cells = Box::leak(Box::new(SharedMemory::open(INPUT_REGION)?.map()?));
    let port = Port::new(uart, Ring::recover(cells))?;
    let console = &*Box::leak(Box::new(Console { port, screen: Mutex::default() }));
    spawn("log", move || show_log(console, &news))?;
    spawn("output", || serve_output(console))?;
    spawn("input", || serve_input(console))?;

    loop {
        interrupts.wait()?;
        console.port.handle_interrupt()?;
        line.acknowledge()?;
    }
}

/// Runs a job whose failure ends the console, for the supervisor to restart.
fn spawn(name: &str, job: impl FnOnce() -> Result<Infallible> + Send + 'static) -> Result<()> {
    let builder = thread::Builder::new().name(name).stack_size(16 << 10);
    builder.spawn(move || process::exit(job().report())).map(drop)
}

fn show_log(console: &Console, news: &Notification) -> Result<Infallible> {
    loop {
        // One line at a time: at a power-off the kernel prints those that it has not handed out.
        while let Some(line) = display::next_line() {
            let mut screen = console.screen.lock();
            console.port.transmit(&screen.interject((line + "\n").as_bytes()))?;
        }
        news.wait()?;
    }
}

fn serve_output(console: &Console) -> Result<Infallible> {
    Server::open(OUTPUT_SERVICE)?.serve(|text: Vec<u8>, writer| {
        let mut screen = console.screen.lock();
        console.port.transmit(&screen.write(writer, &text)).expect("the ports are granted");
    })
}

fn serve_input(console: &Console) -> Result<Infallible> {
    let server = Server::<InputRequest, Vec<u8>>::open(INPUT_SERVICE)?;
    loop {
        match server.receive()? {
            Received::Call(InputRequest::Read, _) => {
                console.port.read(|line| server.reply(line).is_ok())?;
            }
            Received::Call(InputRequest::Pause, _) => {
                console.port.pause()?;
                let _ = server.reply(&Vec::new());
            }
            _ => {}
        }
    }
}
