//! Channels between processes. `case=` on the command line chooses what the `judge` does.

#![no_std]
#![no_main]

mod restarts;
mod rules;
mod scribbles;

use pawl::{Result, env};
use pawl_test_programs::{power_off, role};

pawl::main!(main);

fn main() -> Result<()> {
    match role().as_str() {
        "producer" => return restarts::produce(),
        "consumer" => return restarts::consume(),
        "scribbler" => return scribbles::scribble(),
        _ => {}
    }
    match env::setting("case").as_deref() {
        Some("rules") => rules::run()?,
        Some("restarts") => restarts::run()?,
        Some("scribbles") => scribbles::run()?,
        other => panic!("no such case: {other:?}"),
    }
    power_off()
}
