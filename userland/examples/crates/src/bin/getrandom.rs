//! Makes a key from the entropy of the CPU.

#![no_std]
#![no_main]
#![forbid(unsafe_code)]

use pawl::prelude::*;

pawl::main!(main);

fn main() -> Result<(), getrandom::Error> {
    let mut key = [0; 20];
    getrandom::fill(&mut key)?;
    println!("getrandom: {}", String::from_iter(key.map(|byte| format!("{byte:02x}"))));
    Ok(())
}
