//! Taking samples, and printing rows.

use pawl::prelude::*;
use pawl::time::Instant;
use pawl::{env, thread};
use pawl_test_programs::arch::timestamp;
use pawl_test_programs::{MS, number};

const WARM_UP: usize = 50;
const SAMPLES: usize = 2000;

pub struct Bench {
    pub filter: String,
    pub wall: bool,
    /// What two timestamps in a row differ by.
    overhead: u64,
    /// Nanoseconds, and the timestamp's ticks in that time. Both are 1 when counting instructions.
    scale: (u64, u64),
}

impl Bench {
    pub fn new() -> Self {
        let wall = number("wall") == Some(1);
        let mut scale = (1, 1);
        if wall {
            let (began, ticks) = (Instant::now(), timestamp());
            thread::sleep(200 * MS);
            scale = (began.elapsed().as_nanos() as u64, timestamp() - ticks);
        }
        let overhead = median(time(|| ()));
        Self { filter: env::setting("bench").unwrap_or_default(), wall, overhead, scale }
    }

    pub fn wants(&self, name: &str) -> bool {
        name.contains(&self.filter)
    }

    /// Prints a row, from differences between timestamps.
    pub fn row(&self, name: &str, measure: impl FnOnce() -> Vec<u64>) {
        if self.wants(name) {
            let (nanos, ticks) = self.scale;
            let mut samples = measure();
            for sample in &mut samples {
                *sample = sample.saturating_sub(self.overhead) * nanos / ticks;
            }
            report(name, &mut samples, "");
        }
    }
}

/// Takes the samples of a row, after warming up.
#[inline(always)]
pub fn collect(mut sample: impl FnMut() -> u64) -> Vec<u64> {
    let mut samples = vec![0; WARM_UP + SAMPLES];
    samples.fill_with(&mut sample);
    samples.split_off(WARM_UP)
}

/// Samples of how long `operation` takes.
#[inline(never)]
pub fn time<T>(mut operation: impl FnMut() -> T) -> Vec<u64> {
    collect(|| {
        let began = timestamp();
        let _result = operation();
        timestamp() - began
    })
}

pub fn median(mut samples: Vec<u64>) -> u64 {
    samples.sort_unstable();
    samples[samples.len() / 2]
}

/// Sorts the samples, and prints their row with `suffix` at its end.
pub fn report(name: &str, samples: &mut [u64], suffix: &str) {
    samples.sort_unstable();
    let count = samples.len();
    let [min, median, p99, max] =
        [0, count / 2, count * 99 / 100, count - 1].map(|rank| samples[rank]);
    println!("bench: {name} samples={count} min={min} median={median} p99={p99} max={max}{suffix}");
}

/// Prints up to 40 buckets of a round width, for samples that are sorted. Each holds the samples
/// from its low bound up to, but without, its high one.
pub fn histogram(name: &str, samples: &[u64]) {
    let (min, max) = (samples[0], samples[samples.len() - 1]);
    let mut widths = (0..).flat_map(|power| [1, 2, 5].map(|digit| digit * 10u64.pow(power)));
    let width = widths.find(|width| max / width - min / width < 40).expect("some width fits");
    for low in (min / width..=max / width).map(|bucket| bucket * width) {
        let below = |bound| samples.partition_point(|&sample| sample < bound);
        println!("histogram: {name} {low} {} {}", low + width, below(low + width) - below(low));
    }
}
