//! Calls C that allocates. The runtime's feature `malloc` gives it the process's heap and quota.

#![no_std]
#![no_main]

use core::ffi::c_void;

use pawl::println;

pawl::main!(main);

unsafe extern "C" {
    safe fn primes_below(limit: u32, count: &mut usize) -> *mut u32;
    fn free(block: *mut c_void);
}

fn main() {
    for limit in [30, 1_000_000, 100_000_000] {
        let mut count = 0;
        let primes = primes_below(limit, &mut count);
        if primes.is_null() {
            println!("primes: no memory for those below {limit}");
            continue;
        }
        // SAFETY: the function has returned `count` numbers from `malloc`, which are now ours.
        unsafe {
            let last = core::slice::from_raw_parts(primes, count)[count - 1];
            println!("primes: {count} below {limit}, up to {last}");
            free(primes.cast());
        }
    }
}
