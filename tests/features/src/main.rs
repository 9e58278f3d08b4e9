//! Tests the features of the runtime that serve third-party crates. `case=` on the command line
//! chooses which.

#![no_std]
#![no_main]
#![forbid(unsafe_code)]

mod critical;
mod entropy;
mod tasks;

use pawl::{Result, env};
use pawl_test_programs::power_off;

pawl::main!(main);

fn main() -> Result<()> {
    match env::setting("case").as_deref() {
        Some("critical-section") => critical::run(),
        Some("getrandom") => entropy::run(),
        Some("async") => tasks::run()?,
        Some("async-races") => tasks::race()?,
        other => panic!("no such case: {other:?}"),
    }
    power_off()
}
