//! Drivers for the lines of QEMU's `pc-testdev`, processes that ask for too much of the `pci`
//! service and of device memory, and users of the console.

#![no_std]
#![no_main]
#![forbid(unsafe_code)]

use core::fmt::Write;

use pawl::device::{DeviceMemory, Interrupt, Ports};
use pawl::ipc::{Client, Notification, Server};
use pawl::prelude::*;
use pawl::services::console::{Input, Output};
use pawl::services::pci;
use pawl::services::supervisor::Supervisor;
use pawl::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use pawl::{Gsi, Result, process, system, thread};
use pawl_test_programs::*;

pawl::main!(main);

fn main() -> Result<()> {
    match role().as_str() {
        "lines" => level().and_then(|()| edge())?,
        "prober" => process::quietly(prober)?,
        "sizer" => sizer()?,
        "mapper" => mapper()?,
        "board-mapper" => board_mapper()?,
        "reader" => reader()?,
        _ => return talker(),
    }
    power_off()
}

/// How many interrupts the line has delivered.
fn count(gsi: u32) -> Result<u64> {
    let line = system::interrupts()?.into_iter().find(|line| line.gsi == Gsi(gsi));
    Ok(line.map_or(0, |line| system::cpus().iter().map(|cpu| line.count(cpu.id)).sum()))
}

fn level() -> Result<()> {
    let (pin, line, wakeup) =
        (Ports::open("level")?, Interrupt::open("level")?, Notification::new()?);
    // The fixture looks at the I/O APIC after each report, and then types a line.
    let keyboard = Input::open()?;
    let report = |step: &str| {
        let more = wakeup.wait_timeout(20 * MS);
        println!("{step}: {} interrupts, then {more:?}", count(5)?);
        keyboard.read().map(drop)
    };
    line.bind(&wakeup, 4)?;
    report("bound")?;

    pin.write(0, 1u8)?;
    assert_eq!(wakeup.wait()?, 4);
    report("raised")?;

    line.acknowledge()?;
    assert_eq!(wakeup.wait()?, 4);
    report("acknowledged while raised")?;

    pin.write(0, 0u8)?;
    line.acknowledge()?;
    report("lowered and acknowledged")?;

    drop(line);
    pin.write(0, 1u8)?;
    report("dropped and raised")
}

/// An interrupt reaches a server that also waits for calls.
fn edge() -> Result<()> {
    let (pin, line, wakeup) =
        (Ports::open("edge")?, Interrupt::open("edge")?, Notification::new()?);
    let server = Server::<(), ()>::new()?;
    server.bind(&wakeup)?;
    line.bind(&wakeup, 2)?;
    let mut last = None;
    for _ in 0..100 {
        pin.write(0, 1u8)?;
        pin.write(0, 0u8)?;
        last = Some(server.receive()?);
    }
    println!("100 edges: {} interrupts, the last as {last:?}", count(6)?);
    Ok(())
}

fn prober() -> Result<()> {
    println!("ungranted: {:?}", pci::Device::open("network").err());
    println!("absent: {:?}", pci::Device::open("third").err());
    for name in ["first", "second"] {
        let device = pci::Device::open(name)?;
        let (registers, line, wakeup) =
            (device.memory(0)?.map()?, device.interrupt()?, Notification::new()?);
        line.bind(&wakeup, 1)?;
        // The edu device raises its line on a write to 0x60, and lowers it on one to 0x64.
        registers.write(0x60, 1u32);
        let woken = wakeup.wait();
        registers.write(0x64, 1u32);
        line.acknowledge()?;
        let (function, size) = (device.function(), registers.size() >> 10);
        let others = (device.ports(0).err(), device.memory(1).err(), device.memory(9).err());
        println!("{name}: {function}, {size} KiB, {woken:?}, other BARs {others:?}");
    }
    let careless = Client::<Unchecked<u64>, ()>::open(pci::SERVICE)?;
    println!("malformed: {:?}", careless.call(&Unchecked(99)));
    Ok(())
}

/// Claims one device's BAR again and again, while another CPU uses the other device.
fn sizer() -> Result<()> {
    // The edu device answers here with the complement of what was written last.
    const ECHO: usize = 0x04;
    for (claimed, used) in [("first", "second"), ("second", "first")] {
        let registers = pci::Device::open(used)?.memory(0)?.map()?;
        let (echoes, is_done) = (leak(AtomicU32::new(0)), leak(AtomicBool::new(false)));
        let user = start(at(10).affinity(cpu(1)), move || {
            let mut wrong = 0;
            while !is_done.load(SeqCst) {
                let word = echoes.fetch_add(1, SeqCst);
                registers.write(ECHO, word);
                wrong += u32::from(registers.read::<u32>(ECHO) != !word);
            }
            wrong
        });
        let device = pci::Device::open(claimed)?;
        for _ in 0..40 {
            let before = echoes.load(SeqCst);
            device.memory(0)?;
            wait_until(|| echoes.load(SeqCst) != before);
        }
        is_done.store(true, SeqCst);
        let wrong = user.join();
        println!("{used}: {} echoes, {wrong} wrong", echoes.load(SeqCst));
    }
    Ok(())
}

fn mapper() -> Result<()> {
    for name in ["ram", "io-apic", "local-apic", "messages", "last-message"] {
        println!("{name}: {:?}", DeviceMemory::open(name).err());
    }
    // The HPET's first register has its vendor and its period (IA-PC HPET 1.0a, section 2.3.4).
    let hpet = DeviceMemory::open("hpet")?.map()?;
    let (vendor, period) = (hpet.read::<u32>(0) >> 16, hpet.read::<u32>(4));
    println!("hpet: {} bytes, vendor {vendor:#x}, period {period} fs", hpet.size());
    Ok(())
}

fn board_mapper() -> Result<()> {
    for name in pawl::env::args().split(' ') {
        println!("{name}: {:?}", DeviceMemory::open(name).err());
    }
    // Its first register spells "virt" (Virtio 1.2, section 4.2.2).
    println!("virtio: {:#x}", DeviceMemory::open("virtio")?.map()?.read::<u32>(0));
    Ok(())
}

/// Prints lines of its own letter, through the log or through the terminal.
fn talker() -> Result<()> {
    let letters = pawl::env::args().repeat(70);
    let mut terminal = Output::open().ok();
    for number in 0..100 {
        match &mut terminal {
            Some(terminal) => writeln!(terminal, "<{letters}>").expect("the console runs"),
            None => println!("<{letters}>"),
        }
        thread::sleep(MS * (number % 2));
    }
    println!("{} is done", process::info().name());
    Ok(())
}

/// Checks each pasted line against `args`, and restarts the console in the midst of the flood.
fn reader() -> Result<()> {
    let (keyboard, supervisor) = (Input::open()?, Supervisor::open()?);
    let expected = pawl::env::args() + "\n";
    let (mut lines, mut wrong, mut line) = (0, 0, Vec::new());
    while line != b"end\n" {
        if line.ends_with(b"\n") {
            wrong += u32::from(line != expected.as_bytes());
            lines += 1;
            line.clear();
            if lines % 100 == 0 {
                println!("at line {lines}");
                keyboard.pause().and_then(|()| supervisor.restart("console"))?;
            }
        }
        line.extend(keyboard.read()?);
    }
    println!("read {} bytes in {lines} lines, {wrong} wrong", lines * expected.len());
    Ok(())
}
