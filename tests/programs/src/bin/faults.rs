//! Processes that misbehave, and a judge that runs each and reports how it ended.

#![no_std]
#![no_main]

use core::hint::black_box;

use pawl::device::{Interrupt, Ports, bus};
use pawl::ipc::{Client, Notification, Server};
use pawl::memory::SharedMemory;
use pawl::prelude::*;
use pawl::services::supervisor::Supervisor;
use pawl::sync::atomic::{AtomicU32, Ordering};
use pawl::sys::abi::syscall::{Call, Topic};
use pawl::system::{self, supervise};
use pawl::time::Duration;
use pawl::{CpuSet, Delivery, Gsi, Priority, Result, process, thread};
use pawl_test_programs::arch::{FORBIDDEN_ADDRESSES, fault};
use pawl_test_programs::*;

pawl::main!(main);

type Echo = Client<u64, u64>;

fn main() -> Result<()> {
    match role().as_str() {
        "judge" => judge(),
        // The bystander counts its calls, so a restart would show.
        "bystander" => {
            let mut calls = 0u64;
            match Server::open("bystander")?.serve(|(), _| {
                calls += 1;
                calls
            })? {}
        }
        "fragile" => match Server::open("fragile")?.serve(|address: u64, _| {
            fault::read(address);
            address
        })? {},
        "refusals" => process::quietly(refusals),
        offence => offend(offence),
    }
}

fn judge() -> Result<()> {
    let bystander = Client::<(), u64>::open("bystander")?;
    bystander.call(&())?;
    let processes = system::processes()?;
    let offenders = &processes[find_process("refusals").0..];
    let before = system::memory();
    for offender in offenders {
        println!("{}: {}", offender.name(), run_process(offender.name()));
        bystander.call(&())?;
    }

    Supervisor::open()?.start("fragile")?;
    let fragile = Echo::open("fragile")?;
    println!("a call that ends its server: {:?}", fragile.call(&8));
    println!("the next call: {:?}", fragile.call(&8));
    Supervisor::open()?.stop("fragile")?;

    println!("the bystander answered {} calls", bystander.call(&())?);
    println!("{}", leaked_since(before));
    power_off()
}

/// Does what the process is named after. Returning means that it got away with it.
fn offend(offence: &str) -> Result<()> {
    match offence {
        "null" => fault::read(0),
        "kernel-pointer" => fault::read(FORBIDDEN_ADDRESSES[0]),
        "malformed-pointer" => fault::read(FORBIDDEN_ADDRESSES[3]),
        // SAFETY: code is not writable.
        "write-code" => unsafe { fault::write(address(offend as *const ())) },
        // SAFETY: the heap is not executable.
        "run-heap" => unsafe { fault::call(address(Box::into_raw(Box::new(fault::RETURN)))) },
        // SAFETY: nor is the stack.
        "run-stack" => unsafe { fault::call(address(black_box(&black_box(fault::RETURN)))) },
        "write-read-only" => {
            let region = SharedMemory::open("notice")?.map_read_only::<AtomicU32>()?;
            region[0].store(1, Ordering::SeqCst);
        }
        "use-after-unmap" => {
            // The reader keeps the page in its CPU's TLB until that is shot down.
            let page = SharedMemory::new(1)?.map::<AtomicU32>()?;
            let first = address(page.as_ptr());
            let reader = start(at(10).affinity(cpu(1)), move || {
                spin_while(|| {
                    fault::read(first);
                    true
                });
            });
            thread::sleep(5 * MS);
            drop(page);
            reader.join();
        }
        "overflow" => _ = recurse(0),
        "overflow-thread" => _ = thread::spawn(|| recurse(0)).join(),
        "exhaust-heap" => loop {
            black_box(Vec::leak(vec![1u8; 50_000]));
        },
        "panic" => thread::spawn(|| panic!("on purpose")).join(),
        "crowded" => {
            // The fault must end threads that run, wait for a CPU, sleep and wait for an object.
            for number in 0..8 {
                start(at(10).affinity(cpu(number)), || spin_while(|| true));
                start(at(100), || thread::sleep(Duration::MAX));
                start(at(100), || Notification::new()?.wait());
            }
            thread::sleep(5 * MS);
            fault::read(0);
        }
        instruction => fault::provoke(instruction),
    }
    Ok(())
}

fn recurse(depth: u64) -> u64 {
    let frame = black_box([depth; 64]);
    if black_box(true) { recurse(depth + 1) + black_box(&frame)[0] } else { 0 }
}

/// Requests that the kernel must refuse, without ending the process.
fn refusals() -> Result<()> {
    fn show<T>(request: &str, outcome: Result<T>) {
        println!("refused {request}: {:?}", outcome.err());
    }
    // SAFETY: the pointers are invalid, and the handles belong to no object of the runtime.
    unsafe {
        let memory_info = |buffer| raw(Call::Inspect, [Topic::Memory as u64, 0, buffer, 32]);
        show("null pointer", raw(Call::Log, [0, 0, 8]));
        show("kernel pointer to read", raw(Call::Log, [0, FORBIDDEN_ADDRESSES[0], 8]));
        show("kernel pointer to write", memory_info(FORBIDDEN_ADDRESSES[1]));
        show("code pointer to write", memory_info(address(refusals as *const ())));
        show("unknown call", pawl::sys::syscall(u64::MAX, []));

        let [stale] = raw(Call::NotificationCreate, [0])?;
        raw(Call::Close, [stale])?;
        let [fresh] = raw(Call::NotificationCreate, [0])?;
        show("stale handle", raw(Call::Signal, [stale, 1]));
        show("handle of another kind", raw(Call::PortRead, [fresh, 0, 1]));
    }

    if let Ok(ports) = Ports::open("scratch") {
        ports.read::<u8>(0)?;
        show("port beyond the grant", ports.read::<u8>(1));
        show("port straddling the grant", ports.read::<u16>(0));
    }
    show("ungranted ports", Ports::open("rtc"));
    show("ungranted interrupt", Interrupt::open("console"));
    show("ungranted service", Echo::open("bystander"));
    show("serving a service", Server::<(), ()>::open("fragile"));
    show("writable mapping", SharedMemory::open("notice")?.map::<AtomicU32>());

    show("priority above the ceiling", thread::current().set_priority(Priority::new(101)));
    show("thread above the ceiling", at(101).spawn(|| ()));
    show("power off", Err::<(), _>(system::power_off()));
    show("route", system::route(Gsi(4), Delivery::Fixed, CpuSet::first_n(1)));
    show("supervise", supervise::stop(0));
    show("inspect", system::threads());
    show("bus", bus::ports(0x70, 2));

    let quota = process::info().memory_quota as usize;
    show("memory beyond the quota", SharedMemory::new(quota));
    let refusal = (0..quota).find_map(|_| at(100).spawn(|| thread::sleep(Duration::MAX)).err());
    show("threads beyond the quota", refusal.map_or(Ok(()), Err));
    Ok(())
}
