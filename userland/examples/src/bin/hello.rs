//! The smallest useful program: it prints, logs, uses the heap and runs a thread on each CPU.

#![no_std]
#![no_main]
#![forbid(unsafe_code)]

use pawl::prelude::*;
use pawl::{CpuSet, log, process, thread};

pawl::main!(main);

fn main() -> pawl::Result<()> {
    let me = process::info();
    println!("Hello from {}, at priority {}", me.name(), me.priority);

    for cpu in me.cpus.iter() {
        let greeter = thread::Builder::new().affinity(CpuSet::only(cpu)).spawn(|| {
            let here = thread::current().info()?;
            pawl::Result::<_>::Ok(format!("Hello from cpu {}", here.cpu))
        })?;
        println!("{}", greeter.join()?);
    }

    log::info!("goodbye");
    Ok(())
}
