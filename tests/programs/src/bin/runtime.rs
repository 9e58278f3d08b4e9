//! The runtime's threads, heap, locks and queue, as an application without `unsafe` uses them.

#![no_std]
#![no_main]
#![forbid(unsafe_code)]

use core::hint::black_box;

use pawl::memory::{Mapping, SharedMemory};
use pawl::prelude::*;
use pawl::sync::atomic::AtomicU32;
use pawl::sync::atomic::Ordering::SeqCst;
use pawl::sync::{Arc, Condvar, Mutex, Queue, RwLock, Semaphore};
use pawl::sys::abi::syscall::STACK_SPAN;
use pawl::time::{Duration, Instant};
use pawl::{CpuSet, log, process, thread};
use pawl_test_programs::*;

pawl::main!(main);

const THREADS: u32 = 6;
const ROUNDS: u32 = 500;

fn main() {
    if role() == "uncontended" {
        uncontended();
    } else {
        mappings();
        printing();
        copying();
        println!("lost registers are clean: {}", arch::lost_registers_are_clean());
        heap();
        threads();
        exclusion();
        waiting();
        queue();
    }
    power_off()
}

/// Runs `work` on several threads at once, which preempt each other even on one CPU.
fn together(work: fn(u32)) {
    let builder = at(10).round_robin(Duration::from_micros(50));
    let threads: Vec<_> = (0..THREADS).map(|number| start(builder, move || work(number))).collect();
    threads.into_iter().for_each(|thread| thread.join());
}

/// A large mapping whose guard is the last span of a GiB is all that keeps that GiB's page directory.
fn mappings() {
    const GIB: u64 = 1 << 30;
    let [page, large] = [4096, 5 << 20].map(|size| SharedMemory::new(size).unwrap());
    let map = |memory: &SharedMemory| memory.map::<AtomicU32>().unwrap();
    let end_of = |cells: &[AtomicU32]| address(cells.as_ptr_range().end);
    let mut small = Vec::<Mapping<_>>::with_capacity(256);
    let before = process::info().memory_used;
    // The stack and the heap keep the first GiB's directory, so these go on through the second.
    while small.len() < 127
        || !(end_of(small.last().unwrap()) + STACK_SPAN as u64).is_multiple_of(GIB)
    {
        small.push(map(&page));
    }
    let large = map(&large);
    let spans_beyond = end_of(&large) % GIB / STACK_SPAN as u64;
    small.clear();
    drop(large);
    let kept = process::info().memory_used - before;
    println!("mappings: the large one took {spans_beyond} span of a new GiB, kept {kept} bytes");
}

fn printing() {
    print!("one line ");
    print!("from {} ", 3);
    println!("pieces");
    log::info!("logged {}", pawl::env::args());
    log::debug!("below the level");
    println!("setting {:?}", pawl::env::setting("colour"));
}

/// Each port has its own `memcpy` and `memset`, which take a different path for each alignment and length.
fn copying() {
    #[repr(align(8))]
    struct Buffer([u8; 320]);
    let source = Buffer(core::array::from_fn(|index| (index % 251 + 1) as u8));
    let (mut copies, mut wrong) = (0, 0);
    for length in (0..26).chain(56..82).chain(120..146).chain([255, 256, 300]) {
        for (from, to) in (0..64).map(|pair| (pair / 8, pair % 8)) {
            let mut target = Buffer([0; 320]);
            target.0[to..][..length].copy_from_slice(black_box(&source.0[from..][..length]));
            let is_right = |(index, &byte): (usize, &u8)| match index.checked_sub(to) {
                Some(offset) if offset < length => byte == source.0[from + offset],
                _ => byte == 0,
            };
            let mut filled = Buffer([0; 320]);
            black_box(&mut filled.0[to..][..length]).fill(black_box(0xa5));
            let is_filled = |(index, &byte): (usize, &u8)| {
                byte == if (to..to + length).contains(&index) { 0xa5 } else { 0 }
            };
            copies += 1;
            wrong += u32::from(!black_box(&filled).0.iter().enumerate().all(is_filled));
            wrong += u32::from(!black_box(&target).0.iter().enumerate().all(is_right));
        }
    }
    println!("copying: {wrong} of {copies} wrong");
}

fn heap() {
    #[repr(align(8192))]
    struct Aligned(#[allow(dead_code)] u8);
    let misalignment = address(black_box(&*Box::new(Aligned(0)))) % 8192;
    let before = process::info().memory_used;
    let large = black_box(vec![0u8; 1 << 20]);
    let taken = process::info().memory_used - before;
    drop(large);
    let kept = process::info().memory_used - before;
    let refused = Vec::<u8>::new().try_reserve(1 << 40).is_err();
    println!(
        "heap: misaligned by {misalignment}, took {} MiB, kept {} MiB, refused {refused}",
        taken >> 20,
        kept >> 20
    );

    // This comes last: ended threads are freed at a time of the kernel's choosing, which moves the figures.
    together(|number| {
        let mut random = Random(number.into());
        let mut blocks = vec![Vec::new(); 8];
        for round in 0..ROUNDS as usize {
            let block: &mut Vec<u8> = &mut blocks[round % 8];
            assert!(block.iter().all(|&byte| byte == block.len() as u8), "a block was overwritten");
            let length = random.below(if round % 100 == 0 { 200_000 } else { 500 }) as usize;
            *block = vec![length as u8; length];
        }
    });
}

fn threads() {
    let named = start(at(20).name("worker"), || thread::current().info().unwrap()).join();
    println!("thread: {} at {}", named.name(), named.priority);
    let refusals = [at(0), at(10).affinity(CpuSet::EMPTY), at(10).stack_size(usize::MAX)];
    println!("thread: refused {:?}", refusals.map(|builder| builder.spawn(|| ()).unwrap_err()));

    // Whether the handle or the thread goes first, the result is dropped and the stack is freed.
    static GO: Semaphore = Semaphore::new(0);
    let token = Arc::new(());
    let before = process::info().memory_used;
    for round in 0..200 {
        let token = token.clone();
        let handle = start(at(20), move || {
            GO.acquire();
            token
        });
        if round % 2 == 0 {
            GO.release();
            wait_until(|| handle.is_finished());
        } else {
            drop(handle);
            GO.release();
        }
    }
    wait_until(|| Arc::strong_count(&token) == 1 && process::info().memory_used < before + 65_536);
    println!("thread: 200 detached threads were freed");

    let crowd = (0..2000).map(|number| {
        start(at(20).stack_size(4096), move || {
            GO.acquire();
            number
        })
    });
    let crowd: Vec<_> = crowd.collect();
    crowd.iter().for_each(|_| GO.release());
    println!("thread: 2000 at once, sum {}", crowd.into_iter().map(|one| one.join()).sum::<u32>());
}

/// Adds one in two steps, with a chance for another thread to get between them.
fn slowly_increment(number: &mut u32) {
    let seen = *black_box(&*number);
    thread::yield_now();
    *number = seen + 1;
}

fn exclusion() {
    static COUNT: Mutex<u32> = Mutex::new(0);
    together(|_| (0..ROUNDS).for_each(|_| slowly_increment(&mut COUNT.lock())));
    println!("mutex: count {}", *COUNT.lock());

    static PAIR: RwLock<[u32; 2]> = RwLock::new([0; 2]);
    together(|number| {
        for _ in 0..ROUNDS {
            if number < 2 {
                PAIR.write().iter_mut().for_each(slowly_increment);
            } else {
                let pair = PAIR.read();
                let first = black_box(&*pair)[0];
                thread::yield_now();
                assert_eq!(first, black_box(&*pair)[1], "a reader met a writer");
            }
        }
    });
    let reading = PAIR.read();
    let shared = (PAIR.try_read().is_some(), PAIR.try_write().is_some());
    let writer = start(at(20), || drop(PAIR.write()));
    wait_until_blocked(writer.thread());
    println!(
        "rwlock: {:?}, beside a reader {shared:?}, behind a writer {}",
        *reading,
        PAIR.try_read().is_some()
    );
    drop(reading);
    writer.join();

    static SEATS: Semaphore = Semaphore::new(2);
    static SEATED: AtomicU32 = AtomicU32::new(0);
    static MOST: AtomicU32 = AtomicU32::new(0);
    together(|_| {
        for round in 0..ROUNDS {
            SEATS.acquire();
            MOST.fetch_max(SEATED.fetch_add(1, SeqCst) + 1, SeqCst);
            // Nobody leaves before the semaphore has been seen to admit two.
            wait_until(|| round > 0 || MOST.load(SeqCst) > 1);
            thread::yield_now();
            SEATED.fetch_sub(1, SeqCst);
            SEATS.release();
        }
    });
    let left = (0..).take_while(|_| SEATS.try_acquire()).count();
    println!("semaphore: at most {} inside, {left} units left", MOST.load(SeqCst));
}

fn waiting() {
    static TURN: Mutex<u32> = Mutex::new(0);
    static CHANGED: Condvar = Condvar::new();
    together(|number| {
        for _ in 0..100 {
            *CHANGED.wait_while(TURN.lock(), |turn| *turn % THREADS != number) += 1;
            CHANGED.notify_all();
        }
    });
    println!("condvar: {} turns", *TURN.lock());

    let began = Instant::now();
    let (guard, waited) = CHANGED.wait_timeout_while(TURN.lock(), MS, |_| true);
    let locked = start(at(20), || TURN.lock_timeout(MS).map(drop)).join();
    let acquired = Semaphore::new(0).acquire_timeout(MS);
    assert!(began.elapsed() >= 3 * MS, "a timeout came early");
    println!("timeouts: {waited:?} {locked:?} {acquired:?}");
    println!("locking twice: {:?}", TURN.lock_timeout(Duration::MAX).map(drop));
    drop(guard);

    static GATE: Semaphore = Semaphore::new(0);
    static WOKEN: Queue<u8, 4> = Queue::new();
    for priority in [20, 40, 10, 30] {
        let waiter = start(at(priority), move || {
            GATE.acquire();
            WOKEN.send(priority);
        });
        wait_until_blocked(waiter.thread());
    }
    let order = [(); 4].map(|()| {
        GATE.release();
        WOKEN.receive()
    });
    println!("waiters woke as {order:?}");
}

fn queue() {
    static QUEUE: Queue<(u32, u32), 3> = Queue::new();
    static SUM: AtomicU32 = AtomicU32::new(0);
    together(|number| {
        let mut latest = [0; THREADS as usize];
        for value in 1..=ROUNDS {
            if number % 2 == 0 {
                QUEUE.send((number, value));
            } else {
                let (sender, value) = QUEUE.receive();
                assert!(value > latest[sender as usize], "messages overtook each other");
                latest[sender as usize] = value;
                SUM.fetch_add(value, SeqCst);
            }
        }
    });
    let empty = QUEUE.receive_timeout(MS);
    let taken = (0..).take_while(|&value| QUEUE.try_send((0, value)).is_ok()).count();
    let full = QUEUE.send_timeout((9, 9), MS);
    println!("queue: sum {}, empty {empty:?}, holds {taken}, full {full:?}", SUM.load(SeqCst));
}

/// Under icount, shows that each operation takes less than one system call.
fn uncontended() {
    fn cost(operation: impl Fn()) -> u64 {
        let began = arch::timestamp();
        operation();
        arch::timestamp() - began
    }
    let locks = (Mutex::new(0), RwLock::new(0), Semaphore::new(1), Condvar::new());
    let (mutex, rwlock, semaphore, condvar) = black_box(&locks);
    let system_call = cost(|| _ = Instant::now());
    for (name, instructions) in [
        ("mutex", cost(|| drop(mutex.lock()))),
        ("read", cost(|| drop(rwlock.read()))),
        ("write", cost(|| drop(rwlock.write()))),
        ("acquire", cost(|| semaphore.acquire())),
        ("release", cost(|| semaphore.release())),
        ("notify", cost(|| condvar.notify_all())),
    ] {
        let verdict = if instructions < system_call { "below" } else { "NOT below" };
        println!("{name}: {instructions} instructions, {verdict} a system call's {system_call}");
    }
}
