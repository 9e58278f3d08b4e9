//! Counts its own runs in the store. Try `start client`, then `restart server`, then `start client`.

#![no_std]
#![no_main]
#![forbid(unsafe_code)]

use pawl::ipc::Client;
use pawl::println;
use pawl_examples::{Request, SERVICE};

pawl::main!(main);

fn main() -> pawl::Result<()> {
    let store = Client::<Request, Option<i64>>::open(SERVICE)?;
    let value = store.call(&Request::Get("runs".into()))?.unwrap_or(0) + 1;
    store.call(&Request::Set { key: "runs".into(), value })?;
    println!("client: this is run {value}");
    Ok(())
}
