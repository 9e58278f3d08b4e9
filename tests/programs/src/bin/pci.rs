//! Drivers of QEMU's `edu` device that leak, that let go, and whose wiring is unknown, and a client
//! that tries to use up the stock services' memory.

#![no_std]
#![no_main]
#![forbid(unsafe_code)]

use pawl::device::Interrupt;
use pawl::ipc::{Client, MESSAGE_BYTES, Notification};
use pawl::prelude::*;
use pawl::services::supervisor::Supervisor;
use pawl::services::{clock, console, pci, supervisor};
use pawl::{Result, process, system};
use pawl_test_programs::*;

pawl::main!(main);

fn main() -> Result<()> {
    match role().as_str() {
        "leaker" => return leaker(),
        "neighbour" => neighbour()?,
        "pest" => pest()?,
        _ => wiring()?,
    }
    power_off()
}

fn memory_of(process: &str) -> u64 {
    find_process(process).1.memory_used
}

/// Binds the device's line and has it raised. Returns the line once the interrupt has come.
fn take_interrupt(device: &pci::Device) -> Result<Interrupt> {
    const RAISE: usize = 0x60;
    const LOWER: usize = 0x64;
    let (registers, wakeup) = (device.memory(0)?.map()?, Notification::new()?);
    let line = device.interrupt()?;
    line.bind(&wakeup, 1)?;
    registers.write(RAISE, 1u32);
    wakeup.wait()?;
    registers.write(LOWER, 1u32);
    line.acknowledge().map(|()| line)
}

/// Keeps every capability that the `pci` service gives it.
fn leaker() -> Result<()> {
    let device = pci::Device::open("edu")?;
    let leak_one = || match pawl::env::args().as_str() {
        "interrupts" => device.interrupt().map(core::mem::forget),
        _ => device.memory(0).map(core::mem::forget),
    };
    // The service's heap grows at its first requests.
    (0..10).try_for_each(|_| leak_one())?;
    let (service, own) = (memory_of("pci"), process::info().memory_used);
    (0..1000).try_for_each(|_| leak_one())?;
    let (service, own) = (memory_of("pci") - service, process::info().memory_used - own);
    println!("{}: pci pays {service} bytes, the driver {own}", pawl::env::args());
    let refusal = core::iter::repeat_with(leak_one).find_map(Result::err);
    let own_handles = core::iter::from_fn(|| Notification::new().ok()).map(core::mem::forget);
    println!("in the end {refusal:?}, with {} handles left", own_handles.count());
    Ok(())
}

fn neighbour() -> Result<()> {
    for leaker in ["leaker-1", "leaker-2"] {
        assert!(!run_process(leaker).is_failure());
    }
    let line = take_interrupt(&pci::Device::open("edu")?)?;
    let before = system::interrupts()?.len();
    drop(line);
    println!("lines in use: {before}, and {} after the drop", system::interrupts()?.len());
    Ok(())
}

/// Sends each service requests that are sound, too long or nonsense, with capabilities attached.
fn pest() -> Result<()> {
    const SERVERS: [&str; 4] = ["supervisor", "console", "clock", "pci"];
    let services = [supervisor::SERVICE, console::OUTPUT_SERVICE, clock::SERVICE, pci::SERVICE];
    let pester = |rounds: usize| -> Result<()> {
        for round in 0..rounds {
            let text = "\r".repeat(round * 37 % MESSAGE_BYTES);
            for service in services {
                let client = Client::<Unchecked<(u64, String, Notification)>, ()>::open(service)?;
                _ = client.call(&Unchecked((round as u64 % 5, text.clone(), Notification::new()?)));
            }
            _ = Supervisor::open()?.restart(&text);
            _ = pci::Device::open(&text);
            pci::Device::open("edu")?.interrupt()?;
        }
        Ok(())
    };
    pester(30)?;
    let before = SERVERS.map(memory_of);
    pester(500)?;
    for (server, before) in SERVERS.into_iter().zip(before) {
        println!("{server} has grown by {} bytes", memory_of(server) - before);
    }
    Ok(())
}

fn wiring() -> Result<()> {
    for name in ["known", "given", "unknown", "unknown"] {
        let device = pci::Device::open(name)?;
        let outcome = match take_interrupt(&device) {
            Ok(_line) => {
                let line = &system::interrupts()?[0];
                format!("gsi {} on cpus {}", line.gsi, line.cpus)
            }
            Err(error) => format!("{error:?}"),
        };
        println!("{name}: {}, {outcome}", device.function());
    }
    let warnings = system::log()?.into_iter().filter(|line| line.contains("wiring"));
    println!("{} warning", warnings.count());
    Ok(())
}
