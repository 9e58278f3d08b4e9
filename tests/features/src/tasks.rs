//! What tasks can await, and that an executor neither polls nor misses a wake-up.

use core::future::poll_fn;
use core::task::Poll;

use embassy_executor::{Spawner, task};
use embassy_sync::blocking_mutex::raw::CriticalSectionRawMutex;
use embassy_sync::signal::Signal;
use embassy_time::{Duration, Instant, Timer, with_timeout};
use pawl::device::{Interrupt, Ports};
use pawl::executor::{self, AsyncInterrupt, AsyncNotification, AsyncReceiver, AsyncSender};
use pawl::ipc::{Notification, Receiver, Sender, Server};
use pawl::memory::SharedMemory;
use pawl::prelude::*;
use pawl::{Result, Rights, system, thread};
use pawl_test_programs::*;

const ONCE: &str = "each task is spawned once";
const MILLISECOND: Duration = Duration::from_millis(1);

pub fn run() -> Result<()> {
    executor::run(|spawner| {
        spawner.spawn(judge(spawner).expect(ONCE));
        Ok(())
    })
    .map(drop)
}

#[task]
async fn judge(spawner: Spawner) {
    let cases = async {
        idleness().await?;
        after_a_failed_start().await;
        timers_beside_a_lower_executor().await;
        notifications().await?;
        channels().await?;
        limits().await?;
        spawner.spawn(busy().expect(ONCE));
        beside_a_busy_task().await
    };
    cases.await.expect("every case passes");
    power_off();
}

/// A notification to await, and the right to signal it.
fn notification() -> Result<(AsyncNotification, Notification)> {
    let signaller = Notification::new()?;
    Ok((AsyncNotification::new(signaller.duplicate(Rights::READ)?)?, signaller))
}

fn signal_later(signaller: Notification, bits: u64) {
    start(at(150), move || {
        thread::sleep(MS);
        signaller.signal(bits)
    });
}

async fn idleness() -> Result<()> {
    let (mut silent, _signaller) = notification()?;
    let (began, used) = (Instant::now(), cpu_time(thread::current()));
    let outcome = with_timeout(Duration::from_secs(10), silent.wait()).await;
    let (slept, used) = (began.elapsed().as_micros(), cpu_time(thread::current()) - used);
    println!("idle: {outcome:?} after {slept} us, of which it ran for {} us", used.as_micros());
    Ok(())
}

async fn after_a_failed_start() {
    let outcome = executor::run(|_| Err(pawl::Error::NotFound));
    Timer::after(MILLISECOND).await;
    println!("a timer fires after another executor's {outcome:?}");
}

async fn timers_beside_a_lower_executor() {
    #[task]
    async fn lower() {
        Timer::after(MILLISECOND / 2).await;
        spin_for(20 * MS);
    }
    start(at(10), || {
        executor::run(|spawner| {
            spawner.spawn(lower().expect(ONCE));
            Ok(())
        })
    });
    let mut latest = 0;
    for _ in 0..30 {
        let due = Instant::now() + MILLISECOND;
        Timer::at(due).await;
        latest = latest.max(due.elapsed().as_micros());
    }
    println!("beside a lower executor: at most {latest} us late");
}

async fn notifications() -> Result<()> {
    let (mut awaited, signaller) = notification()?;
    signal_later(signaller.duplicate(Rights::WRITE)?, 1 << 63 | 5);
    let early = with_timeout(MILLISECOND / 2, awaited.wait()).await;
    Timer::after(MILLISECOND).await;
    println!("notification: {early:?}, then {:x?}", awaited.wait().await);
    let server = Server::<(), ()>::new()?;
    server.bind(&signaller)?;
    println!("once bound to a server: {:?}", awaited.wait().await);
    Ok(())
}

fn channel() -> Result<(Sender<u64>, Receiver<u64>)> {
    let memory = SharedMemory::new(4096)?;
    Ok((Sender::new(&memory)?, Receiver::new(&memory)?))
}

async fn channels() -> Result<()> {
    let ((sender, mut far_receiver), (mut far_sender, receiver)) = (channel()?, channel()?);
    let (mut sender, mut receiver) = (AsyncSender::new(sender)?, AsyncReceiver::new(receiver)?);
    let adder = start(at(10), move || {
        far_sender.send(&(0..2000).map(|_| far_receiver.receive()).sum::<Result<_>>()?)
    });
    for number in 1..=2000 {
        sender.send(&number).await?;
    }
    println!("channels: the sum is {}", receiver.receive().await?);
    adder.join()
}

async fn limits() -> Result<()> {
    let mut receivers = Vec::new();
    let refusal = loop {
        match AsyncReceiver::new(channel()?.1) {
            Ok(receiver) => receivers.push(receiver),
            Err(error) => break error,
        }
    };
    println!("after {} sources: {refusal:?}", receivers.len());
    drop(receivers);
    // It gets a bit that one of those has left signalled.
    let mut line = AsyncInterrupt::new(Interrupt::open("line")?)?;
    println!("a quiet line: {:?}", with_timeout(MILLISECOND, line.wait()).await);

    drop(notification()?);
    let before = system::memory();
    (0..100).try_for_each(|_| notification().map(drop))?;
    println!("100 notifications {}", leaked_since(before));
    Ok(())
}

/// Is always ready.
#[task]
async fn busy() {
    poll_fn(|context| {
        context.waker().wake_by_ref();
        Poll::<()>::Pending
    })
    .await;
}

async fn beside_a_busy_task() -> Result<()> {
    Timer::after(MILLISECOND).await;
    let (mut line, wire) = (AsyncInterrupt::new(Interrupt::open("line")?)?, Ports::open("wire")?);
    [1_u8, 0].into_iter().try_for_each(|level| wire.write(0, level))?;
    line.wait().await;
    let (mut awaited, signaller) = notification()?;
    signal_later(signaller, 2);
    println!("beside a busy task: a timer, an interrupt and bits {}", awaited.wait().await?);
    Ok(())
}

/// Two executors wake each other just as they go to sleep. A lost wake-up hangs both.
pub fn race() -> Result<()> {
    static BALLS: [Signal<CriticalSectionRawMutex, u32>; 2] = [const { Signal::new() }; 2];
    #[task(pool_size = 2)]
    async fn player(side: usize) {
        loop {
            match BALLS[side].wait().await {
                hits @ 20_000 => println!("{hits} wake-ups between two executors"),
                hits => {
                    BALLS[1 - side].signal(hits + 1);
                    continue;
                }
            }
            power_off();
        }
    }
    let play = |side| {
        executor::run(|spawner| {
            spawner.spawn(player(side).expect(ONCE));
            Ok(())
        })
    };
    BALLS[0].signal(0);
    start(at(100), move || play(1));
    play(0).map(drop)
}
