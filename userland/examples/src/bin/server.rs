//! A key-value store. It runs at a low priority, and borrows that of whoever calls it.

#![no_std]
#![no_main]
#![forbid(unsafe_code)]

extern crate alloc;

use alloc::collections::BTreeMap;
use core::convert::Infallible;

use pawl::ipc::Server;
use pawl::{println, thread};
use pawl_examples::{Request, SERVICE};

pawl::main!(main);

fn main() -> pawl::Result<Infallible> {
    let mut store = BTreeMap::new();
    Server::open(SERVICE)?.serve(|request, caller| {
        let me = thread::current().info().expect("the thread exists");
        let (process, priority) = (caller.index(), me.effective_priority);
        println!("server: {request:?} from process {process}, served at priority {priority}");
        match request {
            Request::Get(key) => store.get(&key).copied(),
            Request::Set { key, value } => store.insert(key, value),
        }
    })
}
