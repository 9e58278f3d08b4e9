//! Checks in with its watchdog every 20 ms, and hangs after `beats=N` times.

#![no_std]
#![no_main]
#![forbid(unsafe_code)]

use pawl::prelude::*;
use pawl::time::Duration;
use pawl::{process, thread};
use pawl_test_programs::*;

pawl::main!(main);

fn main() {
    for beat in 1..=number("beats").unwrap_or(u64::MAX) {
        process::check_in();
        thread::sleep(20 * MS);
        if beat % 50 == 0 && beat <= 100 {
            println!("{}: alive for {} s", role(), beat / 50);
        }
    }
    thread::sleep(Duration::MAX);
}
