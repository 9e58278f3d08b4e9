//! A filter that knows only the traits of `embedded-io`, at work on the console.

#![no_std]
#![no_main]
#![forbid(unsafe_code)]

use embedded_io::{Read, Write};
use pawl::io::Reader;
use pawl::services::console::{Input, Output};

pawl::main!(main);

/// Copies in upper case, up to the first full stop.
fn shout<E>(from: &mut impl Read<Error = E>, to: &mut impl Write<Error = E>) -> Result<(), E> {
    to.write_all(b"Type, and end with a full stop\n")?;
    let mut buffer = [0; 8];
    loop {
        let count = from.read(&mut buffer)?;
        let text = &mut buffer[..count];
        text.make_ascii_uppercase();
        to.write_all(text)?;
        if count == 0 || text.contains(&b'.') {
            return to.flush();
        }
    }
}

fn main() -> pawl::Result<()> {
    shout(&mut Reader::new(Input::open()?), &mut Output::open()?)?;
    Err(pawl::system::power_off())
}
