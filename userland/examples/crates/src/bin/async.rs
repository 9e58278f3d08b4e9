//! Three Embassy tasks on one thread: a ticker, a driver that awaits its interrupt, and a reporter.
//! QEMU's test device stands in for a button, which the ticker presses. Run it with
//! `-- -device pc-testdev`.

#![no_std]
#![no_main]
#![forbid(unsafe_code)]

use core::convert::Infallible;

use embassy_sync::blocking_mutex::raw::CriticalSectionRawMutex;
use embassy_sync::channel::Channel;
use embassy_time::{Duration, Instant, Ticker, with_timeout};
use pawl::device::{Interrupt, Ports};
use pawl::executor::{self, AsyncInterrupt};
use pawl::{Result, println};

pawl::main!(main);

static PRESSES: Channel<CriticalSectionRawMutex, Instant, 4> = Channel::new();

#[embassy_executor::task]
async fn press(wire: Ports) {
    let mut ticker = Ticker::every(Duration::from_millis(100));
    for _ in 0..3 {
        ticker.next().await;
        for level in [1_u8, 0] {
            wire.write(0, level).expect("the port is granted");
        }
    }
}

#[embassy_executor::task]
async fn drive(mut button: AsyncInterrupt) {
    loop {
        button.wait().await;
        PRESSES.send(Instant::now()).await;
    }
}

#[embassy_executor::task]
async fn report() {
    let start = Instant::now();
    while let Ok(pressed) = with_timeout(Duration::from_millis(250), PRESSES.receive()).await {
        println!("async: pressed at {} ms", (pressed - start).as_millis());
    }
    println!("async: quiet at {} ms", start.elapsed().as_millis());
}

fn main() -> Result<Infallible> {
    const ONCE: &str = "each task is spawned once";
    executor::run(|spawner| {
        spawner.spawn(press(Ports::open("wire")?).expect(ONCE));
        spawner.spawn(drive(AsyncInterrupt::new(Interrupt::open("button")?)?).expect(ONCE));
        spawner.spawn(report().expect(ONCE));
        Ok(())
    })
}
