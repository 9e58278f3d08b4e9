//! Capabilities that travel in messages, notifications bound to endpoints, and shared regions.

use core::convert::Infallible;

use pawl::ipc::{Client, Notification, Received, Server};
use pawl::memory::SharedMemory;
use pawl::prelude::*;
use pawl::services::supervisor::Supervisor;
use pawl::sync::atomic::AtomicU64;
use pawl::sync::atomic::Ordering::SeqCst;
use pawl::time::Duration;
use pawl::{Result, Rights, process, thread};
use pawl_test_programs::*;

pawl::wire! {
    /// What the keeper is asked to do. It replies with a `Result<u64>`.
    enum Request {
        Signal { notification: Notification, bits: u64 },
        Wait(Notification),
        Increment(SharedMemory),
        CallBack(Client<u64, u64>),
        IncrementRegion,
        Length(String),
        /// Gives the bits that have come through the endpoint.
        Signals,
        /// Replies, and never receives again.
        Retire,
    }
}

type Keeper = Client<Request, Result<u64>>;

fn increment(memory: &SharedMemory) -> Result<u64> {
    Ok(memory.map::<AtomicU64>()?[0].fetch_add(1, SeqCst) + 1)
}

pub fn keeper() -> Result<Infallible> {
    let server = Server::<Request, Result<u64>>::open("keeper")?;
    let doorbell = leak(Notification::new()?);
    server.bind(doorbell)?;
    start(at(50), || {
        Server::open("doorbell")?
            .serve(|(), _| doorbell.duplicate(Rights::WRITE | Rights::TRANSFER))
    });
    let mut signals = 0;
    loop {
        let reply = match server.receive()? {
            Received::Signal(bits) => {
                signals |= bits;
                continue;
            }
            Received::Call(request, _) => match request {
                Request::Signal { notification, bits } => notification.signal(bits).map(|()| 0),
                Request::Wait(notification) => notification.wait(),
                Request::Increment(memory) => increment(&memory),
                Request::CallBack(client) => client.call(&20),
                Request::IncrementRegion => increment(&SharedMemory::open("board")?),
                Request::Length(text) => Ok(text.chars().count() as u64),
                Request::Signals => Ok(signals),
                Request::Retire => {
                    server.reply(&Ok(0))?;
                    loop {
                        thread::sleep(Duration::MAX);
                    }
                }
            },
        };
        server.reply(&reply)?;
    }
}

pub fn capabilities() -> Result<()> {
    let keeper = Keeper::open("keeper")?;
    let own = Notification::new()?;
    let signaller = || own.duplicate(Rights::WRITE | Rights::TRANSFER);
    keeper.call(&Request::Signal { notification: signaller()?, bits: 6 })??;
    println!(
        "notification: signalled {:?}, waiting {:?}",
        own.wait(),
        keeper.call(&Request::Wait(signaller()?))?
    );
    println!("more rights: {:?}", signaller()?.duplicate(Rights::ALL).err());
    let notification = own.duplicate(Rights::WRITE)?;
    println!("no right to transfer: {:?}", keeper.call(&Request::Signal { notification, bits: 1 }));

    let memory = SharedMemory::new(8)?;
    let cells = memory.map::<AtomicU64>()?;
    cells[0].store(41, SeqCst);
    let read_only =
        keeper.call(&Request::Increment(memory.duplicate(Rights::READ | Rights::TRANSFER)?))?;
    keeper.call(&Request::Increment(memory))??;
    println!("memory: now {}, read-only {read_only:?}", cells[0].load(SeqCst));

    let callback = Server::<u64, u64>::new()?;
    let client = callback.client()?;
    start(at(50), move || callback.serve(|number, _| number + 1));
    println!("endpoint: called back {:?}", keeper.call(&Request::CallBack(client))?);

    // More than a table holds: a server must not keep what it did not ask for.
    let careless = Client::<Unchecked<(u64, Notification)>, Result<u64>>::open("keeper")?;
    let request = Unchecked((99, signaller()?));
    let rejected =
        process::quietly(|| (0..5000).filter(|_| careless.call(&request).is_err()).count());
    keeper.call(&Request::Signal { notification: signaller()?, bits: 1 })??;
    let two = Client::<[Notification; 2], ()>::open("keeper")?.call(&[signaller()?, signaller()?]);
    println!("malformed: {rejected} rejected, two capabilities {two:?}");
    println!("text: {:?}", keeper.call(&Request::Length("é".repeat(500)))?);
    Ok(())
}

pub fn notifications() -> Result<()> {
    let own = Notification::new()?;
    own.signal(1).and_then(|()| own.signal(1 << 63))?;
    println!("signals merge: {:x?}, then {:?}", own.wait(), own.wait_timeout(MS));

    let server = Server::<(), ()>::new()?;
    own.signal(2)?;
    server.bind(&own)?;
    println!("bound: earlier bits {:?}, wait {:?}", server.receive()?, own.wait());

    let keeper = Keeper::open("keeper")?;
    let doorbell = Client::<(), Result<Notification>>::open("doorbell")?.call(&())??;
    for bit in 0..64 {
        doorbell.signal(1 << bit)?;
        keeper.call(&Request::Length(String::new()))??;
    }
    println!("between calls: {:x?}", keeper.call(&Request::Signals)?);

    keeper.call(&Request::Retire)??;
    doorbell.signal(8)?;
    Supervisor::open()?.restart("keeper")?;
    println!("left by the last run: {:?}", keeper.call(&Request::Signals)?);
    Ok(())
}

pub fn regions() -> Result<()> {
    let (keeper, supervisor) = (Keeper::open("keeper")?, Supervisor::open()?);
    let board = SharedMemory::open("board")?.map_read_only::<AtomicU64>()?;
    let zeroed = board.iter().all(|cell| cell.load(SeqCst) == 0);
    keeper.call(&Request::IncrementRegion)??;
    supervisor.restart("keeper")?;
    keeper.call(&Request::IncrementRegion)??;
    println!(
        "region: {} cells, zeroed {zeroed}, {} across a restart",
        board.len(),
        board[0].load(SeqCst)
    );

    let before = process::info().memory_used;
    (0..1000).try_for_each(|_| increment(&SharedMemory::new(16 << 10)?).map(drop))?;
    pawl::system::memory();
    println!("1000 mappings kept {} MiB", process::info().memory_used.saturating_sub(before) >> 20);
    supervisor.stop("keeper")?;
    println!("stopped service: {:?}", keeper.call(&Request::Signals));
    Ok(())
}
