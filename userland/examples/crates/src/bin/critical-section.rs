//! Threads share statics through crates that are built on `critical-section`.

#![no_std]
#![no_main]
#![forbid(unsafe_code)]

use core::cell::Cell;

use embassy_sync::blocking_mutex::CriticalSectionMutex;
use once_cell::sync::Lazy;
use pawl::prelude::*;
use pawl::thread;

pawl::main!(main);

static SQUARES: Lazy<Vec<u64>> = Lazy::new(|| {
    println!("critical-section: making the table");
    (1..=1000).map(|number| number * number).collect()
});
static TOTAL: CriticalSectionMutex<Cell<u64>> = CriticalSectionMutex::new(Cell::new(0));

fn add_squares() {
    for square in SQUARES.iter() {
        TOTAL.lock(|total| total.set(total.get() + square));
    }
}

fn main() {
    let threads = [(); 4].map(|()| thread::spawn(add_squares));
    threads.into_iter().for_each(|thread| thread.join());
    let total = critical_section::with(|section| TOTAL.borrow(section).get());
    println!("critical-section: four threads added up to {total}");
}
