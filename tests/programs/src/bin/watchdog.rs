//! Processes that stop checking in, each in its own way, and one that goes on.

#![no_std]
#![no_main]

use pawl::ipc::{Client, Server};
use pawl::prelude::*;
use pawl::services::supervisor::Supervisor;
use pawl::time::{Duration, Instant};
use pawl::{Result, process, thread};
use pawl_test_programs::*;

pawl::main!(main);

fn main() -> Result<()> {
    let run = process::info().id.expect("the process runs").run();
    match role().as_str() {
        "judge" => judge(),
        "sleeper" => {
            thread::sleep(Duration::MAX);
            Ok(())
        }
        "spinner" if run == 1 => {
            process::check_in();
            spin_while(|| true);
            Ok(())
        }
        // It hangs at the priority of its caller, which is above the supervisor's.
        "server" => {
            start(at(20), stay_alive);
            match Server::open("server")?.serve(|hangs: bool, _| {
                process::check_in();
                spin_while(|| hangs);
                run
            })? {}
        }
        _ => stay_alive(),
    }
}

fn stay_alive() -> Result<()> {
    loop {
        process::check_in();
        thread::sleep(MS);
    }
}

fn judge() -> Result<()> {
    let supervisor = Supervisor::open()?;
    println!("sleeper: {}", run_process("sleeper"));
    supervisor.start("spinner")?;
    wait_until(|| find_process("spinner").1.id.is_some_and(|id| id.run() == 2));

    supervisor.restart("supervisor")?;
    supervisor.start("server")?;
    let server = Client::<bool, u32>::open("server")?;
    server.call(&false)?;
    let began = Instant::now();
    let outcome = server.call(&true);
    println!("the hung call: {outcome:?} after {} ms", began.elapsed().as_millis());
    println!("the next call: run {}", server.call(&false)?);

    thread::sleep(300 * MS);
    for name in ["healthy", "spinner", "server"] {
        println!("{name} is in run {}", find_process(name).1.id.map_or(0, |id| id.run()));
    }
    power_off()
}
