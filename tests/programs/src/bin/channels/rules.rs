//! What a channel holds, refuses and costs, and how a thread waits for it. Both ends are in one process.

use core::fmt::Debug;

use pawl::ipc::{Notification, Receiver, Sender, Wire};
use pawl::memory::SharedMemory;
use pawl::prelude::*;
use pawl::time::Instant;
use pawl::{Error, Result, Rights, system, thread};
use pawl_test_programs::*;

pub fn run() -> Result<()> {
    types()?;
    refusals()?;
    costs()?;
    timeouts()?;
    together()?;
    let before = system::memory();
    (0..100).try_for_each(|_| channel::<u8>().map(drop))?;
    println!("100 channels {}", leaked_since(before));
    Ok(())
}

fn channel<T: Wire>() -> Result<(Sender<T>, Receiver<T>)> {
    let memory = SharedMemory::new(4096)?;
    Ok((Sender::new(&memory)?, Receiver::new(&memory)?))
}

/// Fills and empties a channel three times, one slot further on each time. Returns its capacity.
fn fill<T: Wire + PartialEq + Debug>(message: impl Fn(usize) -> T) -> Result<usize> {
    let (mut sender, mut receiver) = channel()?;
    let capacity = sender.capacity();
    for count in [1, capacity, 1, capacity, 1, capacity] {
        (0..count).try_for_each(|number| sender.send(&message(number)))?;
        assert!(count < capacity || !sender.try_send(&message(0))?);
        (0..count).for_each(|number| assert_eq!(receiver.receive(), Ok(message(number))));
        assert_eq!(receiver.try_receive(), Ok(None));
    }
    Ok(capacity)
}

fn types() -> Result<()> {
    let capacities = [
        fill(|_| ())?,
        fill(|number| number as u32)?,
        fill(|number| (number, Some(number as f32)))?,
        fill(|number| [number; 8])?,
        fill(|number| [number; 9])?,
        fill(|number| "é".repeat(512 - number) + &"x".repeat(number))?,
    ];
    println!("a page holds {capacities:?}");
    Ok(())
}

fn refusals() -> Result<()> {
    let memory = SharedMemory::new(4096)?;
    let sender = Sender::<u32>::new(&memory)?;
    println!("a second sender: {:?}", Sender::<u32>::new(&memory));
    println!("another type: {:?}", Receiver::<f32>::new(&memory));
    println!("read only: {:?}", Receiver::<u32>::new(&memory.duplicate(Rights::READ)?));
    drop(sender);
    println!("the next sender: {:?}", Sender::<u32>::new(&memory));
    println!("too long: {:?}", channel()?.0.send(&vec![0_u8; 1025]));
    println!("a capability: {:?}", channel()?.0.send(&Notification::new()?));
    Ok(())
}

fn costs() -> Result<()> {
    fn cost(operation: impl FnOnce()) -> u64 {
        let began = arch::timestamp();
        operation();
        arch::timestamp() - began
    }
    let (mut sender, mut receiver) = channel::<u64>()?;
    // A wait that has ended must not leave the sender with a ring to make.
    assert_eq!(receiver.receive_timeout(US), Err(Error::TimedOut));
    let unheard = Notification::new()?;
    let system_call = cost(|| _ = unheard.signal(1));
    for (name, instructions) in [
        ("send", cost(|| sender.send(&1).unwrap())),
        ("send_timeout", cost(|| sender.send_timeout(&2, MS).unwrap())),
        ("receive", cost(|| assert_eq!(receiver.receive(), Ok(1)))),
        ("receive_timeout", cost(|| assert_eq!(receiver.receive_timeout(MS), Ok(2)))),
        ("try_receive", cost(|| assert_eq!(receiver.try_receive(), Ok(None)))),
    ] {
        let verdict = if instructions < system_call { "below" } else { "NOT below" };
        println!("{name}: {instructions} instructions, {verdict} a system call's {system_call}");
    }
    Ok(())
}

fn timeouts() -> Result<()> {
    let (mut sender, mut receiver) = channel::<u64>()?;
    let began = Instant::now();
    let outcome = receiver.receive_timeout(3 * MS);
    println!("empty: {outcome:?} after {} ms", began.elapsed().as_millis());
    while sender.try_send(&0)? {}
    let began = Instant::now();
    let outcome = sender.send_timeout(&0, 2 * MS);
    println!("full: {outcome:?} after {} ms", began.elapsed().as_millis());
    let blocked = start_blocked(at(10), move || sender.send(&0));
    receiver.receive()?;
    println!("once there is room: {:?}", blocked.join());
    Ok(())
}

/// One thread waits for two channels, a signal and a deadline.
fn together() -> Result<()> {
    const INCOMING: u64 = 1;
    const OUTGOING: u64 = 2;
    const SIGNAL: u64 = 4;
    let ((mut far_sender, mut receiver), (mut sender, mut far_receiver)) = (channel()?, channel()?);
    let wakeup = leak(Notification::new()?);
    receiver.bind(wakeup, INCOMING)?;
    sender.bind(wakeup, OUTGOING)?;
    println!("bound: {:?}", receiver.receive());
    let began = Instant::now();
    let others = start(at(10), move || -> Result<_> {
        thread::sleep_until(began + MS);
        far_sender.send(&7_u8)?;
        thread::sleep_until(began + 2 * MS);
        wakeup.signal(SIGNAL)?;
        thread::sleep_until(began + 3 * MS);
        far_receiver.receive().map(|()| (far_sender, far_receiver))
    });
    while let Ok(bits) = wakeup.wait_until(began + 5 * MS) {
        let (at, mut received, mut sent) = (began.elapsed().as_millis(), Vec::new(), 0);
        while let Some(message) = receiver.try_receive()? {
            received.push(message);
        }
        while sender.try_send(&())? {
            sent += 1;
        }
        println!("at {at} ms: bits {bits}, received {received:?}, sent {sent}");
    }
    println!("at {} ms: the deadline", began.elapsed().as_millis());
    // An end that closes may have been killed before its ring, so the kernel rings for it.
    drop(others.join()?);
    println!("the far ends have closed: {:?}", wakeup.wait_timeout(MS));
    Ok(())
}
