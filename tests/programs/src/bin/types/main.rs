//! Clients whose types are not those of their servers.

#![no_std]
#![no_main]

mod release;

use core::fmt::Debug;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::SeqCst;

use pawl::ipc::{Client, Server, Wire};
use pawl::memory::SharedMemory;
use pawl::prelude::*;
use pawl::time::Instant;
use pawl::{Result, Rights, process, thread};
use pawl_test_programs::*;

pawl::main!(main);

mod theirs {
    pawl::wire! {
        #[derive(Debug)]
        pub enum Command { Start, Stop }

        #[derive(Debug)]
        pub struct Order { pub command: Option<Command>, pub speed: u32 }
    }
}

pawl::wire! {
    enum Twin { Start, Stop }
    enum Reversed { Stop, Start }
    enum Longer { Start, Stop, Pause }
    struct Job { command: Option<Longer>, speed: u8 }
}

/// Its description takes several messages.
type Large<Last> = (Pair<Pair<Pair<Pair<Pair<Option<()>>>>>>, Last);
type Pair<T> = (T, T);

fn large<Last>(last: Last) -> Large<Last> {
    (Default::default(), last)
}

/// How many requests have reached a handler.
fn handled() -> Result<&'static AtomicU32> {
    Ok(&leak(SharedMemory::open("count")?.map::<AtomicU32>()?)[0])
}

fn serve<Request: Wire, Reply: Wire>(
    name: &'static str,
    handler: impl Fn(Request) -> Reply + Send + 'static,
) -> Result<()> {
    let count = handled()?;
    start(at(50), move || {
        Server::open(name)?.serve(|request, _| {
            count.fetch_add(1, SeqCst);
            handler(request)
        })
    });
    Ok(())
}

fn server() -> Result<()> {
    serve("double", |number: u32| number * 2)?;
    serve("negate", |number: u64| number.wrapping_neg())?;
    serve("motor", |command: theirs::Command| format!("{command:?}"))?;
    serve("orders", |order: theirs::Order| format!("{order:?}"))?;
    serve("large", |(_, number): Large<u32>| number)?;
    serve("long", |length: usize| vec![0u8; length])?;
    serve("slow", |_: u32| thread::sleep(1000 * MS))?;
    start(at(50), release::serve);
    Server::open("name")?.serve(|(), caller| process::name_of(caller)).map(drop)
}

/// Calls twice through one client, and shows the outcomes and how often a handler ran.
fn show<Reply: Wire + Debug>(case: &str, service: &str, request: impl Wire) -> Result<()> {
    let (client, count) = (Client::<_, Reply>::open(service)?, handled()?);
    count.store(0, SeqCst);
    let outcomes = [client.call(&request), client.call_timeout(&request, 60_000 * MS)];
    let [first, second] = outcomes.map(|outcome| format!("{outcome:?}"));
    assert_eq!(first, second);
    println!("{case}: {first}, handled {}", count.load(SeqCst));
    Ok(())
}

fn client() -> Result<()> {
    show::<u32>("same", "double", 21u32)?;
    show::<String>("twin", "motor", Twin::Stop)?;
    show::<Vec<u8>>("longer", "motor", Longer::Stop)?;
    show::<String>("nested", "orders", Job { command: Some(Longer::Start), speed: 3 })?;
    show::<i64>("widths", "double", 21u8)?;
    show::<Unchecked<u32>>("hand-written", "double", Unchecked(21u32))?;
    show::<u64>("positive", "negate", 0i32)?;
    show::<u64>("large", "large", large(7i16))?;
    show::<u32>("to a release", "release", 21u32)?;
    println!("from a release: {:?}", release::call("double", 21)?);
    show::<String>("caller", "name", ())?;

    show::<u32>("float", "double", 1.5f32)?;
    show::<u32>("text", "double", String::from("hello"))?;
    show::<String>("reversed", "motor", Reversed::Start)?;
    show::<f32>("reply", "double", 21u32)?;
    show::<String>("new variant", "motor", Longer::Pause)?;
    show::<u64>("negative", "negate", -1i32)?;
    show::<i64>("huge reply", "negate", 1u64)?;
    show::<u8>("wide reply", "double", 200u32)?;
    process::quietly(|| show::<u32>("large", "large", large(7f32)))?;
    show::<Vec<u8>>("unsendable", "long", 5000usize)?;

    let began = Instant::now();
    let outcome = Client::<u8, ()>::open("slow")?.call_timeout(&1, 50 * MS);
    println!("slow: {outcome:?} after {} ms", began.elapsed().as_millis());
    kept_reply()
}

/// The only capability to the memory is in the reply, so the memory is free once both copies are.
fn kept_reply() -> Result<()> {
    let server = Server::<bool, Option<SharedMemory>>::new()?;
    let client = server.client()?;
    let make = |is_sendable| {
        let memory = SharedMemory::new(1 << 20).ok()?;
        if is_sendable { Some(memory) } else { memory.duplicate(Rights::READ).ok() }
    };
    let server = start_blocked(at(50), move || server.serve(|is_sendable, _| make(is_sendable)));
    let before = process::info().memory_used;
    for is_sendable in [true, false] {
        let outcome = client.call(&is_sendable).map(|memory| memory.is_some());
        wait_until_blocked(server.thread());
        pawl::system::memory();
        let kept = process::info().memory_used.saturating_sub(before) >> 20;
        println!("reply with memory: {outcome:?}, kept {kept} MiB");
    }
    Ok(())
}

fn main() -> Result<()> {
    if role() == "server" {
        return server();
    }
    client()?;
    power_off()
}
