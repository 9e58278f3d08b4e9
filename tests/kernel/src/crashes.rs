//! Ways for a boot to end, which show how the kernel reports them and how the fixture runner judges.

use core::hint::black_box;

use pawl_kernel::time;

use crate::support::*;

tests![nothing, panic, hang, stack_overflow, write_to_code, run_data];

fn nothing() {}

/// Another CPU keeps printing, unless the panic stops it.
fn panic() {
    scope(|scope| {
        scope.spawn(at(10).on(cpu(2)), || {
            spin_until(|| (println!("still running"), spin_for(millis(5)), false).2)
        });
        scope.spawn(
            pawl_kernel::sched::Spec::new("doomed", pawl_abi::Priority::new(20)).on(cpu(1)),
            fail_on_purpose,
        );
    });
}

#[inline(never)]
fn fail_on_purpose() {
    panic!("on purpose, with {}", black_box(42));
}

fn hang() {
    time::sleep_until(pawl_abi::Instant::NEVER);
}

fn stack_overflow() {
    #[inline(never)]
    fn descend(depth: usize) -> usize {
        if black_box(true) { descend(depth + 1) + black_box([depth; 20])[3] } else { 0 }
    }
    descend(0);
}

fn write_to_code() {
    // SAFETY: the page is read-only, so nothing is written.
    unsafe { black_box(nothing as *mut u8).write_volatile(0) };
}

fn run_data() {
    let mut data = [0u8; 16];
    // SAFETY: the page is not executable, so nothing is run.
    unsafe { core::mem::transmute::<*mut u8, fn()>(black_box(data.as_mut_ptr()))() };
}
