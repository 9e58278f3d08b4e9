//! The kernel has fast paths for a call in registers to an idle server on the same CPU. Every other
//! call must give the same answer, identity and inherited priority.

use core::convert::Infallible;

use pawl::ipc::{Client, MESSAGE_BYTES, Received, Server};
use pawl::prelude::*;
use pawl::sync::Queue;
use pawl::time::Duration;
use pawl::{CpuSet, Priority, Result, process, thread};
use pawl_test_programs::*;

const CALLER_PRIORITY: u8 = 100;
/// A deadline that makes a call carry its extras, and never comes.
const LONG: Duration = Duration::from_secs(3600);

/// The first word of a request. The mirror answers the others with their complements.
const REFLECT: u64 = 0;
/// Sets the mirror's priority, its CPUs, and its way of receiving.
const CONFIGURE: u64 = 1;
/// Keeps the mirror from its endpoint for a while after it has replied.
const LEAVE: u64 = 2;

type Words = [u64; 8];

/// Replies with its caller and its effective priority in the first word.
pub fn mirror() -> Result<Infallible> {
    let server = Server::<Words, Words>::open("mirror")?;
    let mut style = 0;
    let mut received = server.receive()?;
    loop {
        let Received::Call(request, caller) = received else { panic!("nothing is bound") };
        if let [CONFIGURE, priority, cpus, new_style, ..] = request {
            thread::current().set_priority(Priority::new(priority as u8))?;
            thread::current().set_affinity(CpuSet::from_bits(cpus))?;
            style = new_style;
        }
        let mut reply = request.map(|word| !word);
        reply[0] = u64::from(caller.raw()) << 8 | u64::from(effective_priority());
        if style == 0 && request[0] != LEAVE {
            received = server.reply_and_receive(&reply)?;
            continue;
        }
        server.reply(&reply)?;
        if request[0] == LEAVE {
            thread::sleep(MS);
        }
        received = if style == 2 { server.receive_timeout(LONG) } else { server.receive() }?;
    }
}

pub fn compare() -> Result<()> {
    let mirror = Client::<Words, Words>::open("mirror")?;
    let with_bytes = Client::<(Words, Vec<u8>), Words>::open("mirror")?;
    let me = u64::from(process::info().id.expect("the process runs").raw());
    thread::current().set_affinity(cpu(0))?;
    let mut random = Random(1);
    let (mut calls, mut differences) = (0, 0);

    let all_cpus = process::info().cpus;
    let placements = [50, CALLER_PRIORITY, 150]
        .map(|level| [cpu(0), cpu(1), all_cpus].map(|cpus| (level, cpus)));
    for (priority, cpus) in placements.into_iter().flatten() {
        for (style, queued, form) in (0..18).map(|case| (case / 6, case / 3 % 2 == 1, case % 3)) {
            mirror.call(&[CONFIGURE, priority.into(), cpus.bits(), style, 0, 0, 0, 0])?;
            if queued {
                mirror.call(&[LEAVE; 8])?;
            } else {
                thread::sleep(MS);
            }
            // The first call finds the mirror idle or away; the others follow on a reply.
            for _ in 0..3 {
                let mut request = [(); 8].map(|()| random.word());
                request[0] = REFLECT;
                let mut expected = request.map(|word| !word);
                expected[0] = me << 8 | u64::from(priority.max(CALLER_PRIORITY));
                let reply = match form {
                    0 => mirror.call(&request),
                    1 => mirror.call_timeout(&request, LONG),
                    _ => with_bytes.call(&(request, vec![1; 100])),
                };
                calls += 1;
                if reply != Ok(expected) {
                    differences += 1;
                    println!(
                        "{priority} on {cpus}, style {style}, queued {queued}, form {form}: {reply:x?}"
                    );
                }
            }
        }
    }
    println!("paths: {calls} calls, {differences} differences");
    thread::current().set_affinity(all_cpus)
}

pub fn queueing() -> Result<()> {
    let server = Server::<u8, ()>::new()?;
    let client = leak(server.client()?);
    for (name, priority) in (1..).zip([20, 60, 40, 60, 10]) {
        wait_until_blocked(start(at(priority), move || client.call(&name)).thread());
    }
    let mut order = Vec::new();
    while let Ok(Received::Call(name, _)) = server.receive_timeout(Duration::ZERO) {
        order.push(name);
        server.reply(&())?;
    }
    println!("callers were served as {order:?}");
    Ok(())
}

pub fn failures() -> Result<()> {
    let server = Server::<bool, Vec<u8>>::new()?;
    let client = leak(server.client()?);
    println!("no caller: {:?} {:?}", server.receive_timeout(MS), server.reply(&Vec::new()));
    println!(
        "no receiver: {:?}, which leaves {:?}",
        client.call_timeout(&true, MS),
        server.receive_timeout(MS)
    );

    // The call must be received before it expires, however slow the host is.
    static OUTCOME: Queue<Result<Vec<u8>>, 1> = Queue::new();
    let call = |timeout| start(at(50), move || OUTCOME.send(client.call_timeout(&true, timeout)));
    call(20 * MS);
    while server.receive_timeout(20 * MS).is_err() {
        OUTCOME.receive().expect_err("nobody replied");
        call(20 * MS);
    }
    println!("slow server: {:?}, then {:?}", OUTCOME.receive(), server.reply(&Vec::new()));

    call(LONG);
    server.receive()?;
    let _ = server.receive_timeout(MS);
    println!("forgetful server: {:?}", OUTCOME.receive());

    call(LONG);
    server.receive()?;
    let too_long = server.reply(&vec![7; MESSAGE_BYTES + 1]);
    server.reply(&vec![7; MESSAGE_BYTES])?;
    let sum = OUTCOME.receive()?.iter().map(|&byte| u32::from(byte)).sum::<u32>();
    println!("long reply: {too_long:?}, then a sum of {sum}");

    wait_until_blocked(call(LONG).thread());
    drop(server);
    println!("dropped server: {:?}, then {:?}", OUTCOME.receive(), client.call(&true));
    Ok(())
}
