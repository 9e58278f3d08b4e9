//! A process that asks for what `system.toml` does not give it.

#![no_std]
#![no_main]
#![forbid(unsafe_code)]

use pawl::device::{self, DeviceMemory, Interrupt, Ports, bus};
use pawl::ipc::{Client, Notification, Server};
use pawl::memory::SharedMemory;
use pawl::prelude::*;
use pawl::services::pci;
use pawl::sync::atomic::AtomicU32;
use pawl::system::{self, supervise};
use pawl::time::Periodic;
use pawl::{CpuSet, Delivery, Gsi, Priority, Result, process, thread};
use pawl_test_programs::*;

pawl::main!(main);

fn main() -> Result<()> {
    match role().as_str() {
        "careless" => {
            // Only the first round is explained.
            println!("{:?}", mistakes()?);
            println!("again: {}", mistakes()?.len());
            println!("quietly: {:?}", process::quietly(|| Ports::open("optional")).err());
            Ok(())
        }
        "prober" => {
            let found = (0..100).filter(|number| Ports::open(&format!("adc{number}")).is_ok());
            println!("found {}", found.count());
            // This one is explained only because the process fails.
            Ports::open("adc2000").map(drop)
        }
        _ => {
            run_process("careless");
            run_process("prober");
            power_off()
        }
    }
}

fn mistakes() -> Result<Vec<pawl::Error>> {
    let errors = [
        Client::<(), ()>::open("stroe").err(),
        Client::<(), ()>::open("clock").err(),
        Server::<(), ()>::open("store").err(),
        SharedMemory::open("log.2").err(),
        SharedMemory::open("settings")?.map::<AtomicU32>().err(),
        Interrupt::open("button").err(),
        Ports::open("rtc").err(),
        Ports::open("a b\n").err(),
        DeviceMemory::open("frame").err(),
        pci::Device::open("Edu").err(),
        pci::Device::open("edu").err(),
        Periodic::from_system().err(),
        system::threads().err(),
        system::route(Gsi(4), Delivery::Fixed, CpuSet::first_n(1)).err(),
        Some(system::power_off()),
        supervise::watch(&Notification::new()?, 1).err(),
        bus::ports(0x70, 2).err(),
        device::century_register().err(),
        thread::current().set_priority(Priority::new(101)).err(),
        at(100).affinity(CpuSet::first_n(2)).spawn(|| ()).err(),
    ];
    Ok(errors.into_iter().flatten().collect())
}
