//! Hostile use of the system calls. A judge runs the process that `target=` names, and then checks
//! that everything it held is free again.

#![no_std]
#![no_main]

mod calls;
mod closed;
mod race;

use pawl::{Result, env, println, system};
use pawl_test_programs::{leaked_since, power_off, role, run_process};

pawl::main!(main);

fn main() -> Result<()> {
    match role().as_str() {
        "fuzzer" => calls::run(),
        "closer" => closed::run(),
        "unmapper" => race::run(),
        _ => {
            let target = env::setting("target").expect("the command line names a target");
            let before = system::memory();
            println!("{target}: {}", run_process(&target));
            println!("{}", leaked_since(before));
            power_off()
        }
    }
}
