//! One thread keeps unmapping a buffer while others pass it to the kernel.

use pawl::prelude::*;
use pawl::sync::atomic::Ordering::SeqCst;
use pawl::sync::atomic::{AtomicBool, AtomicU64};
use pawl::sys::abi::syscall::{Call, Extras, MESSAGE_BYTES, PAGE_SIZE, Topic};
use pawl::time::{Duration, Instant};
use pawl::{Error, Result, thread};
use pawl_test_programs::*;

/// How often each way of use must have found the buffer there, and gone.
const ENOUGH: u64 = 200;

static BUFFER: AtomicU64 = AtomicU64::new(0);
static DONE: AtomicBool = AtomicBool::new(false);

/// A way to use the buffer at an address, given an endpoint.
type Use = unsafe fn(u64, u64) -> Result<()>;

const USES: [(&str, Use); 4] =
    [("inspect", inspect), ("lock", lock), ("call", call), ("serve", serve)];

unsafe fn inspect(buffer: u64, _: u64) -> Result<()> {
    // SAFETY: the caller gives the buffer away.
    unsafe { raw(Call::Inspect, [Topic::OwnProcess as u64, 0, buffer, 512]).map(drop) }
}

/// Takes and releases a lock of each kind.
unsafe fn lock(buffer: u64, _: u64) -> Result<()> {
    const PAIRS: [[Call; 2]; 4] = [
        [Call::FutexLock, Call::FutexUnlock],
        [Call::SemaphoreRelease, Call::SemaphoreAcquire],
        [Call::RwLockAcquire, Call::RwLockRelease],
        [Call::MonitorEnter, Call::MonitorLeave],
    ];
    for call in PAIRS.as_flattened() {
        // SAFETY: as in `inspect`.
        unsafe { raw(*call, [buffer - 8, 0, 0]) }?;
    }
    Ok(())
}

unsafe fn call(buffer: u64, endpoint: u64) -> Result<()> {
    // SAFETY: as in `inspect`.
    unsafe { message(Call::Call, buffer, endpoint) }
}

unsafe fn serve(buffer: u64, endpoint: u64) -> Result<()> {
    // SAFETY: as in `inspect`.
    unsafe { message(Call::ReplyReceive, buffer, endpoint) }
}

unsafe fn message(call: Call, buffer: u64, endpoint: u64) -> Result<()> {
    let extras = Extras {
        deadline: (Instant::BOOT.elapsed() + 2 * MS).as_nanos() as u64,
        send_address: buffer,
        send_length: MESSAGE_BYTES as u64,
        receive_address: buffer,
        receive_capacity: MESSAGE_BYTES as u64,
        send_handle: 0,
        accept_handle: 0,
    };
    // SAFETY: as in `inspect`.
    unsafe { raw(call, [endpoint, address(&extras), 0, 0, 0, 0, 0, 0, 0, 0]).map(drop) }
}

pub fn run() -> Result<()> {
    // SAFETY: it only makes an endpoint.
    let [endpoint] = unsafe { raw(Call::EndpointCreate, [0]) }?;
    let counts = leak([const { [const { AtomicU64::new(0) }; 2] }; USES.len()]);
    let mut users = Vec::new();
    for ((_, action), [found, gone]) in USES.into_iter().zip(counts) {
        users.push(start(at(50).round_robin(Duration::from_micros(50)), move || {
            while !DONE.load(SeqCst) {
                // SAFETY: nothing else is mapped after the threads start, so the address is a
                // buffer's or nobody's.
                match unsafe { action(BUFFER.load(SeqCst) + PAGE_SIZE as u64 - 64, endpoint) } {
                    Ok(()) => _ = found.fetch_add(1, SeqCst),
                    Err(Error::BadAddress) => _ = gone.fetch_add(1, SeqCst),
                    Err(_) => {}
                }
            }
        }));
    }

    let [_, _, [answered, _], _] = counts;
    let (mut random, mut unmaps) = (Random(number("seed").unwrap_or(1)), 0);
    while unmaps < 1000 || counts.as_flattened().iter().any(|count| count.load(SeqCst) < ENOUGH) {
        // SAFETY: only the kernel touches the buffer.
        unsafe {
            let [buffer, _] = raw(Call::Allocate, [2 * PAGE_SIZE as u64, 0])?;
            BUFFER.store(buffer, SeqCst);
            // A whole call seldom fits in the time below, least of all on one CPU of a slow host.
            if unmaps % 4 == 0 {
                let before = answered.load(SeqCst);
                wait_until(|| answered.load(SeqCst) > before);
            }
            thread::sleep(random.micros(400));
            raw(Call::Unmap, [buffer])?;
        }
        thread::sleep(random.micros(100));
        unmaps += 1;
    }
    DONE.store(true, SeqCst);
    users.into_iter().for_each(|user| user.join());
    for ((name, _), [found, gone]) in USES.iter().zip(counts) {
        println!("{name}: found {found:?} times, gone {gone:?} times");
    }
    Ok(())
}
