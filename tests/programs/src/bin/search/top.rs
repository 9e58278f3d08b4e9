//! The thread that must not be delayed.

use core::hint::black_box;

use pawl::ipc::{Notification, Server};
use pawl::memory::SharedMemory;
use pawl::prelude::*;
use pawl::sync::atomic::AtomicU8;
use pawl::sync::{Condvar, Mutex, Queue, Semaphore};
use pawl::time::{Duration, Instant, Periodic};
use pawl::{process, thread};
use pawl_test_programs::*;

use crate::board::{Board, Measure, Stage};
use crate::scene::{Scene, TOP, US};

/// Starts the thread, and returns once it has taken its measurements of the quiet machine.
pub fn start_measuring(scene: &Scene, board: &'static Board) {
    let (priority, measure, random) = (scene.top, scene.measure, scene.random.clone());
    start(at(priority).affinity(cpu(0)), move || match measure {
        Measure::Lateness | Measure::Stolen => Sweeper::new(priority, random, board).run(measure),
        _ => time_own_work(measure, random, board),
    });
    thread::sleep(2 * MS);
}

fn nanos(duration: Duration) -> u64 {
    duration.as_nanos() as u64
}

#[inline(never)]
fn time(operation: &mut dyn FnMut()) -> u64 {
    let began = Instant::now();
    operation();
    nanos(began.elapsed())
}

/// What an operation takes when nothing disturbs it.
fn least_time(operation: &mut dyn FnMut()) -> u64 {
    (0..5).map(|_| time(operation)).min().expect("there are samples")
}

/// A job's instructions are known exactly, so whatever else it takes was stolen.
#[inline(never)]
fn job(blocks: u64) {
    (0..black_box(blocks)).for_each(|_| arch::thousand_nops());
}

struct Sweeper {
    random: Random,
    board: &'static Board,
    /// Below the conductor, it cannot be expected to be on time while that works.
    is_above_conductor: bool,
    /// What one reading of the clock takes.
    reading: u64,
    /// What a job of one block takes, and each further block.
    job_costs: (u64, u64),
    silence: Notification,
    /// Timed waits that have work left after their deadline, each with how late it is on a quiet machine.
    other_waits: [(TimedWait, u64); 4],
}

type TimedWait = Box<dyn Fn(Duration) + Send>;

fn other_waits() -> [(TimedWait, u64); 4] {
    let (semaphore, queue) = (Semaphore::new(0), Queue::<u8, 1>::new());
    let (mutex, condition) = (Mutex::new(()), Condvar::new());
    let server = Server::<(), ()>::new().expect("memory is free");
    let waits: [TimedWait; 4] = [
        Box::new(move |gap| _ = semaphore.acquire_timeout(gap)),
        Box::new(move |gap| _ = queue.receive_timeout(gap)),
        Box::new(move |gap| _ = condition.wait_timeout_while(mutex.lock(), gap, |()| true)),
        Box::new(move |gap| _ = server.receive_timeout(gap)),
    ];
    waits.map(|wait| {
        let quiet = least_time(&mut || wait(10 * US)) - nanos(10 * US);
        (wait, quiet)
    })
}

impl Sweeper {
    fn new(priority: u8, random: Random, board: &'static Board) -> Self {
        let reading = (0..5).map(|_| nanos(Instant::now().elapsed())).min().unwrap_or(0);
        let [one, two] = [1, 2].map(Self::least_job_time);
        Self {
            random,
            board,
            is_above_conductor: priority == TOP,
            reading,
            job_costs: (one, two - one),
            silence: Notification::new().expect("memory is free"),
            other_waits: other_waits(),
        }
    }

    fn least_job_time(blocks: u64) -> u64 {
        (0..5).map(|_| Self::job_time(blocks)).min().expect("there are samples")
    }

    /// It counts instructions, since the error of a coarser clock would be multiplied by the blocks.
    #[inline(never)]
    fn job_time(blocks: u64) -> u64 {
        let began = arch::timestamp();
        job(blocks);
        arch::timestamp() - began
    }

    fn run(mut self, emphasis: Measure) {
        // Under icount, a job on one of several CPUs would only keep the others from their turn.
        let has_jobs = !process::info().cpus.has_several();
        let long_job_in = if emphasis == Measure::Stolen { 50 } else { 1000 };
        loop {
            // The first lower timer that comes due interrupts a job, however long that is.
            let blocks = match self.random.below(long_job_in) {
                0 => 1 + self.random.below(1000),
                draw if draw % 8 == 0 => 1 + self.random.below(8),
                _ => 0,
            };
            let stage = self.board.stage();
            let (way, lateness) = self.sleep(stage);
            let took = (has_jobs && blocks != 0).then(|| Self::job_time(blocks));
            if self.is_above_conductor || [stage, self.board.stage()] == [Stage::Running; 2] {
                self.board.record(way, lateness.saturating_sub(self.reading));
                if let Some(took) = took {
                    let own = self.job_costs.0 + (blocks - 1) * self.job_costs.1;
                    self.board.record(Measure::Stolen, took.saturating_sub(own));
                }
            }
        }
    }

    /// Waits for a release in one of the ways that there are, and returns the time since then.
    fn sleep(&mut self, stage: Stage) -> (Measure, u64) {
        // The closer the releases, the likelier one falls at the very start of a long stretch.
        let longest = match stage {
            _ if self.random.one_in(200) => 300,
            Stage::Building => 60,
            Stage::Stopping => 30,
            Stage::Running => 10,
        };
        let gap = 2 * US + self.random.micros(longest);
        let way = self.random.below(8);
        let release = match way {
            0 => Periodic::new(gap + 8 * US).expect("it is long enough").wait().release,
            1 => {
                let (began, _) = (Instant::now(), self.silence.wait_timeout(gap));
                // The wait has read the clock once more to find its deadline.
                began + gap + Duration::from_nanos(self.reading)
            }
            2 => {
                let (wait, quiet) = &self.other_waits[self.random.below(4) as usize];
                // The gap outlasts the steps with which these waits begin.
                let gap = gap + 2 * US;
                let delay = time(&mut || wait(gap)).saturating_sub(nanos(gap) + quiet);
                return (Measure::Timeout, delay + self.reading);
            }
            _ => {
                let release = Instant::now() + gap;
                thread::sleep_until(release);
                release
            }
        };
        let lateness = nanos(release.elapsed());
        (if way == 1 { Measure::Timeout } else { Measure::Lateness }, lateness)
    }
}

fn time_own_work(measure: Measure, mut random: Random, board: &Board) {
    let page = SharedMemory::new(4096).expect("memory is free");
    let mut operation = || match measure {
        Measure::Spawn => start(at(TOP).stack_size(8 << 10), || ()).join(),
        Measure::Allocate => _ = black_box([64, 128 << 10].map(Vec::<u8>::with_capacity)),
        Measure::Map => _ = page.map::<AtomicU8>().expect("there is room"),
        _ => println!("noise from the top thread"),
    };
    let quiet = least_time(&mut operation);
    loop {
        thread::sleep(100 * US + random.micros(400));
        board.record(measure, time(&mut operation).saturating_sub(quiet));
    }
}
