//! The log and the console beside floods, busy threads and threads with deadlines. `test=NAME` on the
//! command line chooses what the process `logs` does.

#![no_std]
#![no_main]
#![forbid(unsafe_code)]

use pawl::prelude::*;
use pawl::services::console::{Input, Output};
use pawl::services::supervisor::Supervisor;
use pawl::sync::Semaphore;
use pawl::sync::atomic::AtomicBool;
use pawl::sync::atomic::Ordering::SeqCst;
use pawl::time::{Duration, Instant, Periodic};
use pawl::{Priority, Result, env, thread};
use pawl_test_programs::*;

pawl::main!(main);

const US: Duration = Duration::from_micros(1);
/// The most instructions that the console may take from a thread that outranks its clients.
const BOUND: u128 = 25_000;

fn main() -> Result<()> {
    // By then the console has the port.
    thread::sleep(10 * MS);
    match env::setting("test").unwrap_or_default().as_str() {
        "flood" => flood()?,
        "burst" => burst()?,
        "busy" => busy()?,
        "lateness" => lateness()?,
        "paste" => paste()?,
        "port" => port()?,
        other => panic!("there is no test `{other}`"),
    }
    power_off()
}

fn run_at(priority: u8) -> Result<()> {
    thread::current().set_priority(Priority::new(priority))
}

/// Prints from above the console, faster than that can show lines.
fn flood() -> Result<()> {
    run_at(190)?;
    let mut clock = Periodic::new(10 * US)?;
    for number in 1..=4000 {
        if number % 2 == 1 {
            clock.wait();
        }
        println!("sample {number} {:.<80}", "");
    }
    thread::sleep(200 * MS);
    println!("calm again");
    Ok(())
}

/// Prints more lines than the log holds, without a pause, while a lower thread is within a line.
fn burst() -> Result<()> {
    start(at(10), || {
        loop {
            println!("{:-<240}", "low")
        }
    });
    thread::sleep(MS / 3);
    (1..=2500).for_each(|number| println!("line {number}"));
    Ok(())
}

/// Starts `work` in a lower thread, and returns once that has had `time` for it.
fn interrupt(priority: u8, time: Duration, work: impl FnOnce() + Send + 'static) {
    let has_begun = leak(Semaphore::new(0));
    start(at(priority), move || {
        has_begun.release();
        work()
    });
    has_begun.acquire();
    thread::sleep(time);
}

/// Never lets a lower thread run again, once one is within a line and another within a text.
fn busy() -> Result<()> {
    if let Ok(terminal) = Output::open() {
        let text = format!("{:-<1000}end\n", "text");
        interrupt(10, 20 * US, move || terminal.write(text.as_bytes()).unwrap());
    }
    let line = format!("{:-<236}end", "low");
    interrupt(20, 4 * US, move || println!("{line}"));
    run_at(170)?;
    println!("high and busy");
    if let Ok(supervisor) = Supervisor::open()
        && Output::open().is_ok()
    {
        spin_for(150 * MS);
        // The console has no time for these, so the kernel is left with them.
        run_at(250)?;
        (1..=100).for_each(|number| println!("left over {number}"));
        supervisor.stop("console")?;
        run_at(170)?;
    }
    spin_while(|| true);
    Ok(())
}

/// Runs `measure` while a thread that `builder` starts repeats `load`.
fn beside<T>(
    builder: thread::Builder,
    load: impl Fn() + Send + 'static,
    measure: impl FnOnce() -> T,
) -> T {
    static IS_DONE: AtomicBool = AtomicBool::new(false);
    IS_DONE.store(false, SeqCst);
    let thread = start(builder, move || {
        while !IS_DONE.load(SeqCst) {
            load();
        }
    });
    let result = measure();
    IS_DONE.store(true, SeqCst);
    thread.join();
    result
}

/// How late a thread below the console wakes, and how much it loses in a job of a millisecond.
fn lateness() -> Result<()> {
    run_at(150)?;
    let terminal = leak(Output::open()?);
    let (wide, tall) = (leak(format!("{:-<1023}\n", "")), leak("\n".repeat(1024)));
    let loads: [(&str, &(dyn Fn() + Sync)); 4] = [
        ("long lines", &|| println!("{:-<240}", "")),
        ("empty lines", &|| println!()),
        ("text", leak(move || terminal.write(wide.as_bytes()).unwrap())),
        ("line ends", leak(move || terminal.write(tall.as_bytes()).unwrap())),
    ];
    let mut results = Vec::new();
    for (name, load) in loads {
        for priority in [10, 149] {
            let (late, lost) = beside(at(priority), load, || {
                let mut clock = Periodic::new(Duration::from_nanos(10_007)).unwrap();
                let late = (0..400).map(|_| clock.wait().release.elapsed()).max();
                let job = |round: u32| (thread::sleep(US * (100 + 7 * round)), lost_in(MS)).1;
                (late.unwrap().as_nanos(), (0..8).map(job).max().unwrap().as_nanos())
            });
            let place = if late.max(lost) <= BOUND { "within" } else { "BEYOND" };
            results
                .push(format!("{name} at {priority}: {late} late, {lost} lost, {place} the bound"));
        }
    }
    results.iter().for_each(|result| println!("{result}"));
    Ok(())
}

/// The most that a thread below the console loses in a millisecond, while a lower one reads a paste.
fn paste() -> Result<()> {
    run_at(150)?;
    let keyboard = Input::open()?;
    let reader = start(at(10), move || {
        let mut text = Vec::new();
        while !text.ends_with(b"end\n") {
            text.extend(keyboard.read().unwrap());
        }
        text.len()
    });
    println!("ready");
    let mut lost = 0;
    while !reader.is_finished() {
        lost = lost.max(lost_in(MS).as_nanos());
        thread::sleep(MS / 10);
    }
    let place = if lost <= BOUND { "within" } else { "BEYOND" };
    println!("read {} bytes: {lost} lost, {place} the bound", reader.join());
    Ok(())
}

/// Reads the clock for `length`, and adds up the gaps that one reading cannot explain.
fn lost_in(length: Duration) -> Duration {
    let (began, mut lost) = (Instant::now(), Duration::ZERO);
    let mut last = began;
    while last - began < length {
        let now = Instant::now();
        if now - last > US / 4 {
            lost += now - last;
        }
        last = now;
    }
    lost
}

/// How much longer a line takes when a lower thread has been preempted within one of its own. With
/// two CPUs, that thread stays preempted.
fn port() -> Result<()> {
    run_at(150)?;
    thread::current().set_affinity(cpu(0))?;
    let longest = || {
        let sample = |round: u32| {
            thread::sleep(US * (2000 + round));
            let began = Instant::now();
            println!("probe");
            began.elapsed()
        };
        (0..10).map(sample).max().unwrap()
    };
    let quiet = longest();
    let talker = || println!("{:-<240}", "");
    let busy = beside(at(10).affinity(cpu(1)), talker, || {
        if cpu(1) == cpu(0) {
            return longest();
        }
        thread::sleep(MS / 2);
        beside(at(160).affinity(cpu(1)), || spin_for(MS), longest)
    });
    let more = busy.saturating_sub(quiet).as_nanos();
    let place = if more <= 15_000 { "within" } else { "BEYOND" };
    println!("println: {more} instructions more, {place} the bound");
    Ok(())
}
