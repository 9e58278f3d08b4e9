//! The mistakes that an application's author makes, one for each role.

#![no_std]
#![no_main]

mod cycles;
mod waits;

use core::hint::black_box;

use pawl::ipc::Client;
use pawl::memory::SharedMemory;
use pawl::prelude::*;
use pawl::services::supervisor::Supervisor;
use pawl::{Result, thread};
use pawl_test_programs::arch::fault;
use pawl_test_programs::*;

pawl::main!(main);

fn main() -> Result<()> {
    let in_worker = |work: fn()| start(at(100).name("worker"), work).join();
    match role().as_str() {
        "judge" => {
            for name in pawl::env::args().split_whitespace() {
                run_process(name);
            }
            println!("too small: {:?}", Supervisor::open()?.start("cramped"));
            power_off()
        }
        "panicker" => in_worker(|| outer(give_up)),
        "faulter" => in_worker(|| outer(read_null)),
        "jumper" => outer(jump_to_null),
        "recurser" => _ = recurse(0),
        "thread-recurser" => thread::spawn(|| _ = recurse(0)).join(),
        "hoarder" => in_worker(|| outer(hoard)),
        "beggar" => drop(SharedMemory::new(8 << 20)?),
        // A refusal that it has got over is not why it fails.
        "modest" => {
            SharedMemory::new(8 << 20).or_else(|_| SharedMemory::new(1))?;
            pawl::process::exit(3);
        }
        "adder" => {
            println!("debug assertions: {}", cfg!(debug_assertions));
            println!("the sum is {}", black_box(u8::MAX) + 1);
        }
        // It powers off as soon as its server has failed, long before any keeper can run.
        "hasty" => {
            _ = Client::<bool, ()>::open("frail")?.call(&(number("faults") == Some(1)));
            power_off()
        }
        "frail" => match pawl::ipc::Server::open("frail")?
            .serve(|faults: bool, _| if faults { read_null() } else { pawl::process::exit(7) })? {},
        "waiter" => return waits::waiter(),
        "holder" => return waits::holder(),
        "hog" => spin_while(|| true),
        role => return cycles::play(role),
    }
    Ok(())
}

// Each of these must have a frame of its own, and end in no tail call.

#[inline(never)]
fn outer(inner: fn()) {
    black_box(inner)();
    black_box(());
}

#[inline(never)]
fn give_up() {
    panic!("on purpose");
}

#[inline(never)]
fn read_null() {
    fault::read(0);
}

#[inline(never)]
fn jump_to_null() {
    // SAFETY: the address is not executable.
    unsafe { fault::call(0) };
    black_box(());
}

#[inline(never)]
fn hoard() {
    loop {
        black_box(Vec::leak(vec![1u8; 200 << 10]));
    }
}

#[inline(never)]
fn recurse(depth: u64) -> u64 {
    let frame = black_box([depth; 16]);
    if black_box(true) { recurse(depth + 1) + black_box(&frame)[0] } else { 0 }
}
