//! Drivers of QEMU's `edu` device that master the bus: one that ends in mid-transfer, one that aims at
//! another's memory, and one that takes interrupts as messages.

#![no_std]
#![no_main]

use pawl::device::Registers;
use pawl::ipc::Notification;
use pawl::memory::SharedMemory;
use pawl::prelude::*;
use pawl::services::pci::Device;
use pawl::services::supervisor::Supervisor;
use pawl::sync::atomic::{AtomicU64, Ordering::SeqCst};
use pawl::sys::abi::GrantKind;
use pawl::sys::abi::syscall::Call;
use pawl::{CpuSet, Delivery, Result, Rights, process, system, thread};
use pawl_test_programs::*;

pawl::main!(main);

const RAISE: usize = 0x60;
const COMMAND: usize = 0x98;
const OWN_MEMORY: u64 = 0x4_0000;
const SECRET: u64 = 0x5ec2_e75e_c2e7_5ec2;

fn main() -> Result<()> {
    match role().as_str() {
        "quitter" => return quitter(),
        "thief" => return thief(),
        "director" => director()?,
        "victim" => victim()?,
        "stormer" => stormer()?,
        _ => messages()?,
    }
    power_off()
}

/// The device copies a word after 100 ms.
fn begin_copy(edu: &Registers, from: u64, to: u64) {
    [(0x80, from), (0x88, to), (0x90, 8)]
        .into_iter()
        .for_each(|(offset, value)| edu.write(offset, value));
    edu.write(COMMAND, if from == OWN_MEMORY { 3u64 } else { 1 });
}

fn finish_copy(edu: &Registers) {
    wait_until(|| edu.read::<u64>(COMMAND) & 1 == 0);
}

fn copy(edu: &Registers, from: u64, to: u64) {
    begin_copy(edu, from, to);
    finish_copy(edu);
}

fn is_master(device: &Device) -> Result<bool> {
    Ok(device.read_config(4)? & 4 != 0)
}

fn director() -> Result<()> {
    let stopped = || find_process("quitter").1.memory_used;
    assert!(!run_process("quitter").is_failure());
    println!("after its end it holds {} bytes", stopped());
    Supervisor::open()?.start("pci")?;
    assert!(!run_process("quitter").is_failure());
    Ok(())
}

/// Its first run ends while the device is about to write, and while the `pci` service is stopped.
fn quitter() -> Result<()> {
    let device = Device::open("edu")?;
    let edu = device.memory(0)?.map()?;
    if process::info().ending.is_some() {
        finish_copy(&edu);
        // The runtime would zero a buffer itself, so this looks at the memory as the kernel gives it.
        // SAFETY: the calls only open and map the memory, which then stays mapped.
        let (words, passable) = unsafe {
            let [memory, ..] = raw(Call::Grant, [GrantKind::Dma as u64, address("edu"), 3])?;
            let [start, size] = raw(Call::Map, [memory, 1])?;
            let words = core::slice::from_raw_parts(start as *const AtomicU64, size as usize / 8);
            (words, raw(Call::Duplicate, [memory, Rights::TRANSFER.bits().into()]))
        };
        let written = words.iter().filter(|word| word.load(SeqCst) != 0).count();
        println!(
            "second run: master {}, {written} of {} words written, passing it on {passable:?}",
            is_master(&device)?,
            words.len()
        );
        return Ok(());
    }
    let (was_master, dma) = (is_master(&device)?, device.dma()?);
    let is_charged = process::info().memory_used > 1 << 20;
    println!("first run: master {was_master}, then {}, charged {is_charged}", is_master(&device)?);
    let (source, target) = (dma.allocate(8)?, device.dma()?.allocate(1 << 19)?);
    println!(
        "too much: {:?}, a message: {:?}",
        dma.allocate(1 << 19).err(),
        device.message_interrupt(0).err()
    );
    source.store(0, SECRET);
    copy(&edu, source.bus_address().get(), OWN_MEMORY);
    copy(&edu, OWN_MEMORY, target.bus_address().get() + 8192);
    println!("copied {:#x}", target.load::<u64>(8192));
    Supervisor::open()?.stop("pci")?;
    begin_copy(&edu, OWN_MEMORY, target.bus_address().get());
    process::exit(0)
}

fn victim() -> Result<()> {
    let (device, mailbox) =
        (Device::open("edu")?, SharedMemory::open("mailbox")?.map::<AtomicU64>()?);
    let buffer = device.dma()?.allocate(8)?;
    buffer.store(0, SECRET);
    mailbox[0].store(buffer.bus_address().get(), SeqCst);
    println!("victim: the buffer is at {}", buffer.bus_address());
    assert!(!run_process("thief").is_failure());
    println!("victim: it holds {:#x}", buffer.load::<u64>(0));
    // The thread that logs is the lowest of all.
    wait_until(|| {
        system::log().is_ok_and(|log| log.iter().any(|line| line.contains("blocked a write")))
    });
    Ok(())
}

fn thief() -> Result<()> {
    let (device, mailbox) =
        (Device::open("edu")?, SharedMemory::open("mailbox")?.map::<AtomicU64>()?);
    let (edu, own, target) =
        (device.memory(0)?.map()?, device.dma()?.allocate(8)?, mailbox[0].load(SeqCst));
    own.store(0, 1u64);
    copy(&edu, target, OWN_MEMORY);
    copy(&edu, OWN_MEMORY, own.bus_address().get());
    println!("thief: it has read {:#x}", own.load::<u64>(0));
    // By now the first fault has been logged, and the IOMMU has room for another.
    thread::sleep(100 * MS);
    copy(&edu, OWN_MEMORY, target);
    Ok(())
}

fn message_line() -> Result<system::InterruptInfo> {
    Ok(system::interrupts()?.into_iter().find(|line| line.sender.is_some()).expect("it is bound"))
}

fn messages() -> Result<()> {
    let card = Device::open("card")?;
    println!("the table's BAR: {:?}, another: {:?}", card.memory(1).err(), card.memory(4).err());
    let mut writes =
        [0x04, 0x10, 0x98, 0xfc].map(|offset| card.write_config(offset, 0u32).err()).to_vec();
    writes.dedup();
    println!("its configuration: {writes:?}, DMA: {:?}", card.dma().err());

    let device = Device::open("edu")?;
    let (edu, interrupt, wakeup) =
        (device.memory(0)?.map()?, device.message_interrupt(0)?, Notification::new()?);
    interrupt.bind(&wakeup, 1)?;
    let refusals = [
        device.message_interrupt(1).err(),
        device.message_interrupt(2).err(),
        device.interrupt().err(),
    ];
    println!("more than it has, more than granted, its line: {refusals:?}");

    thread::current().set_affinity(cpu(0))?;
    let raise = |what: &str, delivery, cpus: &str, takers: u64| -> Result<()> {
        let counts = || {
            message_line()
                .map(|line| Vec::from_iter(CpuSet::first_n(4).iter().map(|cpu| line.count(cpu))))
        };
        system::route(message_line()?.gsi, delivery, cpus.parse().expect("a list"))?;
        let before = counts()?;
        for round in 1..=10 {
            edu.write(RAISE, 1u32);
            wakeup.wait()?;
            let total = before.iter().sum::<u64>() + round * takers;
            wait_until(|| counts().is_ok_and(|counts| counts.iter().sum::<u64>() >= total));
        }
        println!(
            "{what}: {:?}",
            Vec::from_iter(counts()?.iter().zip(before).map(|(now, then)| now - then))
        );
        Ok(())
    };
    raise("fixed to one", Delivery::Fixed, "2", 1)?;
    raise("fixed to two", Delivery::Fixed, "1,3", 2)?;
    let hogs = [(1, 30), (2, 20), (3, 40)].map(|(number, priority)| {
        start(at(priority).affinity(cpu(number)), || spin_while(|| true))
    });
    wait_until(|| system::cpus()[1..].iter().all(|cpu| cpu.priority.get() >= 20));
    raise("lowest", Delivery::Lowest, "1-3", 1)?;
    hogs[2].thread().set_priority(pawl::Priority::new(10))?;
    raise("lowest after a change", Delivery::Lowest, "1-3", 1)
}

fn stormer() -> Result<()> {
    let device = Device::open("edu")?;
    let (edu, interrupt, wakeup) =
        (device.memory(0)?.map()?, device.message_interrupt(0)?, Notification::new()?);
    interrupt.bind(&wakeup, 1)?;
    while !message_line()?.stormed {
        (0..10_000).for_each(|_| edu.write(RAISE, 1u32));
    }
    let arrives = || {
        _ = wakeup.wait_timeout(MS);
        edu.write(RAISE, 1u32);
        wakeup.wait_timeout(MS)
    };
    println!("masked: {:?}", arrives());
    system::route(message_line()?.gsi, Delivery::Fixed, cpu(0))?;
    println!("routed again: {:?}", arrives());
    Ok(())
}
