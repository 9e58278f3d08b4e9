//! Calls C that takes and returns a `double`. That needs `float = "hardware"`.

#![no_std]
#![no_main]

pawl::main!(main);

unsafe extern "C" {
    fn weighted_mean(samples: *const f64, count: usize, weight: f64) -> f64;
}

fn main() {
    let samples = [8.0, 4.0, 2.5];
    // SAFETY: the pointer and the count describe one array, which is not empty.
    let mean = unsafe { weighted_mean(samples.as_ptr(), samples.len(), 0.25) };
    pawl::println!("mean: {mean}");
}
