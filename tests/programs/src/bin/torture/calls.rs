//! Clients that call a front server, which calls a back server. Whatever ends or times out on the
//! way, a reply that arrives must be the one to its own request.

use pawl::ipc::{Client, Notification, Received, Server};
use pawl::prelude::*;
use pawl::time::Duration;
use pawl::{Error, Result, Rights, thread};
use pawl_test_programs::*;

use crate::{Operation, Worker};

pawl::wire! {
    /// The front server passes the number on, and signals it if it is given a notification.
    struct Request {
        number: u64,
        bytes: Vec<u8>,
        receipt: Option<Notification>,
    }
}

type Reply = (Result<u64>, Vec<u8>);

fn answer(number: u64) -> u64 {
    Random(number).word()
}

/// Passes on what may befall any call, and panics at anything else.
fn tolerate<T>(outcome: Result<T>) -> Result<T> {
    match outcome {
        Ok(_) | Err(Error::TimedOut | Error::Unanswered | Error::ServiceStopped) => outcome,
        Err(error) => panic!("a call failed: {error}"),
    }
}

pub fn start_server(worker: &mut Worker, role: &str) -> Result<()> {
    if role == "back" {
        // Its calls fit the registers, and take the fast paths.
        let server = leak(Server::<u64, u64>::open("back")?);
        for priority in [5, 25] {
            start(at(priority), || server.serve(|number, _| answer(number)).expect("it serves"));
        }
        return Ok(());
    }
    let server = leak(Server::<Request, Reply>::open("front")?);
    let back = leak(Client::<u64, u64>::open("back")?);
    worker.start(3, move |worker| {
        let received = tolerate(server.receive_timeout(worker.random.micros(5000)));
        if let Ok(Received::Call(Request { number, bytes, receipt }, _)) = received {
            receipt.inspect(|receipt| receipt.signal(number).expect("it may be signalled"));
            let replied = server.reply(&(tolerate(back.call(&number)), bytes));
            assert!(matches!(replied, Ok(()) | Err(Error::NoCaller)), "a reply gave {replied:?}");
        }
    });
    Ok(())
}

pub fn start_client(worker: &mut Worker) -> Result<()> {
    let front = leak(Client::<Request, Reply>::open("front")?);
    let back = leak(Client::<u64, u64>::open("back")?);
    worker.start(2, move |worker| call(worker, front));
    worker.start(1, move |worker| kill_a_caller(worker, back));
    Ok(())
}

fn call(worker: &mut Worker, front: &Client<Request, Reply>) {
    let random = &mut worker.random;
    let (number, receipts) = (random.word() | 1, Notification::new().expect("memory is free"));
    let signaller = || receipts.duplicate(Rights::WRITE | Rights::TRANSFER).expect("it has them");
    let bytes = vec![number as u8; random.below(1000) as usize];
    let request = Request { number, bytes, receipt: random.one_in(2).then(signaller) };
    let timeout = if random.one_in(2) { random.micros(300) } else { Duration::MAX };
    match tolerate(front.call_timeout(&request, timeout)) {
        Ok((result, bytes)) => {
            assert!(bytes == request.bytes, "the bytes came back changed");
            assert!(result.is_err() || result == Ok(answer(number)), "the reply is another's");
            let receipt = receipts.wait_timeout(Duration::ZERO).ok();
            assert_eq!(receipt, request.receipt.map(|_| number), "the receipt is wrong");
            worker.count(Operation::Calls);
        }
        Err(Error::TimedOut) => worker.count(Operation::Timeouts),
        Err(_) => {}
    }
}

/// Kills a thread that may be new, running, queued, being served or asleep.
fn kill_a_caller(worker: &mut Worker, back: &'static Client<u64, u64>) {
    let mut random = worker.random.fork();
    let builder = at(*random.pick(&[10, 20, 30])).round_robin(MS / 4);
    let victim = start::<()>(builder, move || {
        loop {
            let number = random.word();
            let reply = tolerate(back.call(&number));
            assert!(reply.is_err() || reply == Ok(answer(number)), "the reply is another's");
            if random.one_in(4) {
                thread::sleep(random.micros(300));
            }
        }
    });
    thread::sleep(worker.random.micros(1000));
    // SAFETY: the thread uses neither the heap nor a lock, and lends nothing.
    assert!(unsafe { victim.kill() }.is_none());
    worker.count(Operation::Kills);
}
