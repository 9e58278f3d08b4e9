//! What traffic costs: a higher thread's lateness, and the instructions for each datagram.

use pawl::net::{self, MAX_DATAGRAM, TcpListener, UdpSocket};
use pawl::prelude::*;
use pawl::sync::atomic::{AtomicU64, Ordering::SeqCst};
use pawl::time::{Duration, Instant, Periodic};
use pawl::{Priority, Result, thread};
use pawl_test_programs::*;

/// Runs a periodic thread, and reports on it when something connects to port 9.
pub fn metronome() -> Result<()> {
    let (worst, stolen, missed) =
        (leak(AtomicU64::new(0)), leak(AtomicU64::new(0)), leak(AtomicU64::new(0)));
    // Under icount an idle machine would race through the periods.
    start(at(1), || spin_while(|| true));
    // A name that would be markup if the status page did not escape it.
    start(at(250).name("<b>&\"tick\"</b>"), move || {
        let mut clock = Periodic::new(200 * US).expect("the period is long enough");
        loop {
            let tick = clock.wait();
            let mut last = Instant::now();
            worst.fetch_max((last - tick.release).as_nanos() as u64, SeqCst);
            missed.fetch_add(tick.missed, SeqCst);
            // Half of the period is work. A round that takes long has been interrupted.
            let mut lost = Duration::ZERO;
            while last < tick.release + 100 * US {
                let now = Instant::now();
                lost += Some(now - last).filter(|&gap| gap > US / 4).unwrap_or_default();
                last = now;
            }
            stolen.fetch_max(lost.as_nanos() as u64, SeqCst);
        }
    });
    let listener = TcpListener::bind("0.0.0.0:9")?;
    println!("metronome: running");
    let (_asker, frames) = (listener.accept()?, net::status()?.frames_received);
    let [worst, stolen, missed] = [worst, stolen, missed].map(|figure| figure.load(SeqCst));
    println!(
        "metronome: {frames} frames, {missed} missed, at most {worst} ns late and {stolen} ns lost in a job"
    );
    loop {
        thread::sleep(1000 * MS);
    }
}

/// Echoes series of datagrams, each of which ends with one byte, and reports a row for each. The first
/// series is echoed from below the service's priority, and the others from above.
///
/// Under icount, time is instructions. A thread below all others counts rounds of a known length. The
/// time from one datagram to the next, less those rounds, is what the whole machine has spent on one.
pub fn meter() -> Result<()> {
    const CALIBRATION: u64 = 1_000_000;
    let rounds = leak(AtomicU64::new(0));
    start(at(1), || {
        loop {
            rounds.fetch_add(1, SeqCst);
        }
    });
    let sample = || (Instant::now(), rounds.load(SeqCst));
    wait_until(|| net::status().is_ok_and(|status| status.address.is_some()));
    let first = sample();
    thread::sleep(Duration::from_nanos(CALIBRATION));
    let counted = sample().1 - first.1;
    let round = (CALIBRATION + counted / 2) / counted;

    let (socket, mut buffer) = (UdpSocket::bind("0.0.0.0:7")?, [0; MAX_DATAGRAM]);
    thread::current().set_priority(Priority::new(80))?;
    println!("meter: ready");
    let (mut samples, mut size, mut suffix) = (Vec::with_capacity(1000), 0, ".lower");
    loop {
        let (length, sender) = socket.recv_from(&mut buffer)?;
        samples.push(sample());
        socket.send_to(&buffer[..length], sender)?;
        if length > 1 {
            size = length;
            continue;
        }
        // The first has waited for ARP, and the last only ends the series.
        let pairs = samples.get(1..samples.len() - 1).unwrap_or_default().windows(2);
        let mut costs = Vec::from_iter(
            pairs.map(|it| (it[1].0 - it[0].0).as_nanos() as u64 - (it[1].1 - it[0].1) * round),
        );
        costs.sort_unstable();
        let at = |percent: usize| costs[(costs.len() * percent / 100).min(costs.len() - 1)];
        let (count, [min, median, p99, max]) = (costs.len(), [0, 50, 99, 100].map(at));
        println!(
            "bench: net.udp_echo.{size}_bytes{suffix} samples={count} min={min} median={median} p99={p99} max={max}"
        );
        println!("meter: net.udp_echo.{size}_bytes{suffix} done");
        samples.clear();
        suffix = "";
        thread::current().set_priority(Priority::new(100))?;
    }
}
