//! Bytes arrive whole wherever the two buffers lie, and never in a page that has been unmapped.

#![allow(unsafe_code, reason = "the runtime would choose the buffers itself")]

use pawl::ipc::MESSAGE_BYTES;
use pawl::prelude::*;
use pawl::sys::abi::syscall::{Call, Extras, PAGE_SIZE, SLOTS};
use pawl::sys::syscall;
use pawl::{Result, thread};
use pawl_test_programs::*;

/// Two pages of their own, with nothing mapped behind them.
struct Pages(*mut u8);

impl Pages {
    fn new() -> Result<Self> {
        // SAFETY: it only maps new memory.
        let [address, _] = unsafe { syscall(Call::Allocate as u64, [2 * PAGE_SIZE as u64, 0]) }?;
        Ok(Self(core::ptr::with_exposed_provenance_mut(address as usize)))
    }

    fn at(&self, offset: usize) -> u64 {
        (self.0.addr() + offset) as u64
    }

    fn bytes(&mut self) -> &mut [u8] {
        // SAFETY: the pages are mapped until the drop.
        unsafe { core::slice::from_raw_parts_mut(self.0, 2 * PAGE_SIZE) }
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        // SAFETY: nothing borrows the pages.
        unsafe { syscall(Call::Unmap as u64, [self.at(0)]) }.expect("they are mapped");
    }
}

/// Sends `length` bytes from `from`, and returns how many have come for `to`.
fn exchange(call: Call, endpoint: u64, from: u64, length: usize, to: u64) -> Result<usize> {
    let extras = Extras {
        deadline: u64::MAX,
        send_address: from,
        send_length: length as u64,
        receive_address: to,
        receive_capacity: MESSAGE_BYTES as u64,
        send_handle: 0,
        accept_handle: 0,
    };
    let mut slots = [0; SLOTS];
    (slots[0], slots[1]) = (endpoint, (&raw const extras).expose_provenance() as u64);
    // SAFETY: `to` is in `Pages` that are not borrowed, or in none.
    Ok(unsafe { syscall(call as u64, slots) }?[1] as usize)
}

/// A server that sends back what it gets, through a buffer that lies across two pages. One that `lingers`
/// is away when the next call comes, and so does the copying itself.
fn start_echo(lingers: bool) -> Result<u64> {
    // SAFETY: it only makes a handle.
    let [endpoint] = unsafe { syscall(Call::EndpointCreate as u64, [0]) }?;
    start(at(if lingers { 50 } else { 100 }).affinity(cpu(0)), move || -> Result<()> {
        let pages = Pages::new()?;
        let (buffer, mut length) = (pages.at(PAGE_SIZE - 100), 0);
        loop {
            if lingers {
                _ = exchange(Call::Reply, endpoint, buffer, length, buffer);
                length = exchange(Call::Receive, endpoint, 0, 0, buffer)?;
            } else {
                length = exchange(Call::ReplyReceive, endpoint, buffer, length, buffer)?;
            }
        }
    });
    Ok(endpoint)
}

pub fn placements() -> Result<()> {
    thread::current().set_affinity(cpu(0))?;
    for lingers in [false, true] {
        let echo = start_echo(lingers)?;
        let call = |from, length, to| exchange(Call::Call, echo, from, length, to);
        let (mut source, mut random) = (Pages::new()?, Random(1));
        let (mut calls, mut wrong) = (0, 0);
        let offsets = [0, 1, 7, 512, MESSAGE_BYTES - 1, MESSAGE_BYTES].map(|back| PAGE_SIZE - back);
        for (from, to) in offsets.into_iter().flat_map(|from| offsets.map(|to| (from, to))) {
            // New pages each time, mostly at the old address.
            let mut target = Pages::new()?;
            for length in [1, 8, 513, MESSAGE_BYTES] {
                source.bytes()[from..][..length].fill_with(|| random.word() as u8);
                let mut expected = target.bytes().to_vec();
                expected[to..][..length].copy_from_slice(&source.bytes()[from..][..length]);
                let outcome = call(source.at(from), length, target.at(to));
                calls += 1;
                wrong += usize::from(outcome != Ok(length) || target.bytes() != expected);
            }
        }
        println!("buffers: {calls} calls, {wrong} wrong");

        let target = Pages::new()?;
        let (start, near_end) = (target.at(0), target.at(2 * PAGE_SIZE - 4));
        println!("past the end: {:?} {:?}", call(near_end, 8, start), call(start, 8, near_end));
        let before = call(source.at(0), 8, start);
        drop(target);
        println!("unmapped: {before:?} then {:?}", call(source.at(0), 8, start));
    }
    Ok(())
}
