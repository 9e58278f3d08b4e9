//! A server and a client that use labels as release 8e108c8 does: 0 to accept, 1 to reject, and no other.

use core::convert::Infallible;

use pawl::Result;
use pawl::sys::abi::GrantKind;
use pawl::sys::abi::syscall::{Call, SLOTS};
use pawl_test_programs::{address, raw};

fn open(kind: GrantKind, name: &str) -> Result<u64> {
    // SAFETY: the kernel only reads the name.
    unsafe { raw(Call::Grant, [kind as u64, address(name), name.len() as u64]) }
        .map(|slots| slots[0])
}

/// Sends a label and a word, and returns those that arrive.
fn exchange(call: Call, endpoint: u64, (label, word): (u64, u64)) -> Result<(u64, u64)> {
    let mut slots = [0; SLOTS];
    (slots[0], slots[2]) = (endpoint | label << 32, word);
    // SAFETY: without extras, the kernel touches no memory.
    unsafe { raw(call, slots) }.map(|slots| (slots[0] >> 32, slots[2]))
}

/// Doubles numbers.
pub fn serve() -> Result<Infallible> {
    let (endpoint, count) = (open(GrantKind::Serve, "release")?, super::handled()?);
    let mut reply = (0, 0);
    loop {
        reply = match exchange(Call::ReplyReceive, endpoint, reply)? {
            (0, number) => {
                count.fetch_add(1, super::SeqCst);
                (0, number * 2)
            }
            _ => (1, 0),
        };
    }
}

/// The reply's label and first word.
pub fn call(service: &str, number: u64) -> Result<(u64, u64)> {
    exchange(Call::Call, open(GrantKind::Call, service)?, (0, number))
}
