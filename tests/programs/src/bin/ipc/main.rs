//! A client and a server that try every way of calling, and every thing that a message can carry.

#![no_std]
#![no_main]
#![deny(unsafe_code)]

mod buffers;
mod objects;
mod paths;

use pawl::Result;
use pawl_test_programs::{power_off, role};

pawl::main!(main);

fn main() -> Result<()> {
    match role().as_str() {
        "mirror" => match paths::mirror()? {},
        "keeper" => match objects::keeper()? {},
        "paths" => {
            paths::compare()?;
            paths::queueing()?;
            paths::failures()?;
            buffers::placements()?;
        }
        _ => {
            objects::capabilities()?;
            objects::notifications()?;
            objects::regions()?;
        }
    }
    power_off()
}
