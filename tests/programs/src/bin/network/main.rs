//! Clients of the `net` service, and a stand-in for its card.

#![no_std]
#![no_main]
#![forbid(unsafe_code)]

mod card;
mod load;
mod mishaps;
mod sockets;

use pawl::Result;
use pawl_test_programs::*;

pawl::main!(main);

fn main() -> Result<()> {
    match role().as_str() {
        "card" => card::run()?,
        "sockets" => sockets::run()?,
        "mishaps" => mishaps::run()?,
        "glutton" => return sockets::glutton(),
        "metronome" => return load::metronome(),
        "meter" => return load::meter(),
        other => panic!("no role {other}"),
    }
    power_off()
}
