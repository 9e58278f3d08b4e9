//! The trace buffers, one for each CPU. [`pawl_abi::trace`] gives their layout.

use core::fmt::Write;
use core::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use core::time::Duration;

use pawl_abi::trace::{Kind, Record};
use pawl_abi::{Error, Priority};
use pawl_sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use pawl_sync::{per_cpu, rcu};

use crate::base::{PhysAddr, cpus};
use crate::diag::logging::Console;
use crate::diag::shutdown;
use crate::mm::frame;
use crate::sched::{self, Hooks, Spec};
use crate::sync::{IrqGuard, Kernel, PerCpu};
use crate::{arch, smp, time};

const MAX_BYTES_PER_CPU: usize = 16 << 20;

struct Buffer {
    address: AtomicU64,
    /// The number of events so far. It keeps rising once the buffer is full, to count dropped events.
    claimed: AtomicUsize,
}

static IS_ON: AtomicBool = AtomicBool::new(false);
static CAPACITY: AtomicUsize = AtomicUsize::new(0);
static BUFFERS: PerCpu<Buffer> =
    per_cpu!(Buffer { address: AtomicU64::new(0), claimed: AtomicUsize::new(0) });

/// Whether events are being recorded.
pub fn is_on() -> bool {
    // Relaxed: `append` checks the flag again.
    IS_ON.load(Relaxed)
}

/// Records an event, if tracing is on. `describe` gives its subject and detail.
#[inline(always)]
pub fn record(kind: Kind, describe: impl FnOnce() -> (u64, u32)) {
    if is_on() {
        let (subject, detail) = describe();
        append(kind, subject, detail);
    }
}

/// Writes one record. Any context may call this, because it takes no lock and never reschedules.
#[cold]
#[inline(never)]
fn append(kind: Kind, subject: u64, detail: u32) {
    let irq = IrqGuard::enter();
    // Acquire: pairs with `start`. Interrupts are off, so `finish` can wait for this call with RCU.
    let Some(time) = time::try_now().filter(|_| IS_ON.load(Acquire)) else { return };
    let buffer = BUFFERS.get(&irq);
    // Relaxed: only this CPU claims slots, and the `Acquire` above orders the two loads below.
    let slot = buffer.claimed.fetch_add(1, Relaxed);
    if slot < CAPACITY.load(Relaxed) {
        let record = Record { time: time.as_nanos(), subject, kind: kind as u32, detail };
        // SAFETY: the slot lies in the buffer, and is claimed.
        unsafe {
            PhysAddr::new(buffer.address.load(Relaxed)).as_ptr::<Record>().add(slot).write(record)
        };
    }
}

/// Records for `duration` from now on, in up to a quarter of the free memory. Then stops the machine.
pub fn start(duration: Duration) -> Result<(), Error> {
    let bytes = (frame::free_bytes() / 4 / cpus::online().len()).min(MAX_BYTES_PER_CPU);
    for (_, buffer) in BUFFERS.iter() {
        buffer
            .address
            .store(PhysAddr::of(frame::allocate_forever(bytes)?.as_mut_ptr()).get(), SeqCst);
    }
    CAPACITY.store(bytes / size_of::<Record>(), SeqCst);
    IS_ON.store(true, SeqCst);
    sched::set_hook(Hooks::TRACE, true);
    smp::call(cpus::online(), &|| sched::current().trace_running());
    sched::threads_from(0).for_each(|thread| thread.trace_identity());
    let end = time::now() + duration;
    sched::spawn(Spec::new("trace", Priority::MAX), move || {
        time::sleep_until(end);
        finish();
    })?;
    Ok(())
}

fn finish() -> ! {
    IS_ON.store(false, SeqCst);
    sched::set_hook(Hooks::TRACE, false);
    rcu::synchronize::<Kernel>();
    // A console process that kept running would mix its own bytes into this output.
    shutdown::take_over();
    for (cpu, buffer) in BUFFERS.iter() {
        let (address, claimed) = (buffer.address.load(SeqCst), buffer.claimed.load(SeqCst));
        let records = claimed.min(CAPACITY.load(SeqCst));
        _ = writeln!(
            Console,
            "pawl: trace cpu {cpu} at {address:#x} records {records} dropped {}",
            claimed - records
        );
    }
    _ = writeln!(Console, "pawl: trace done");
    arch::cpu::halt_forever()
}
