//! Random system calls from several threads, which share their handles and mappings.
//!
//! Most arguments are plausible, so that calls get past their first check, and the rest are wild.
//! The fuzzer spares only what it needs in order to go on: its own threads and memory, and deadlines
//! that come soon. It never touches the memory that it maps, and maps none for itself once it runs.

use pawl::prelude::*;
use pawl::sync::Semaphore;
use pawl::sync::atomic::AtomicU64;
use pawl::sync::atomic::Ordering::SeqCst;
use pawl::sys::abi::futex::CONTENDED;
use pawl::sys::abi::syscall::{Call, Extras, SLOTS, ThreadSpec};
use pawl::time::{Duration, Instant};
use pawl::{Error, Result, sys};
use pawl_test_programs::arch::{FORBIDDEN_ADDRESSES, stackless_thread};
use pawl_test_programs::*;

const THREADS: usize = 4;
/// Two more than there are system calls.
const NUMBERS: usize = Call::BusMessage as usize + 3;
/// The fuzzer has one grant of each kind but device memory, all under this name.
const GRANT: &str = "fuzz";

type Pool = [AtomicU64; 4];
const fn zeros<const N: usize>() -> [AtomicU64; N] {
    [const { AtomicU64::new(0) }; N]
}

static ENDPOINTS: Pool = zeros();
static NOTIFICATIONS: Pool = zeros();
static MEMORIES: Pool = zeros();
static INTERRUPTS: Pool = zeros();
static PORTS: Pool = zeros();
static DOORBELLS: Pool = zeros();
static SPAWNED: Pool = zeros();
static COPIES: Pool = zeros();
static MAPPINGS: Pool = zeros();
static HANDLES: [&Pool; 8] =
    [&ENDPOINTS, &NOTIFICATIONS, &MEMORIES, &INTERRUPTS, &PORTS, &DOORBELLS, &SPAWNED, &COPIES];

/// The handles of the fuzzer's own threads.
static SPARED: [AtomicU64; THREADS + 1] = zeros();
static SUCCESSES: [AtomicU64; NUMBERS] = zeros();
static ERRORS: [AtomicU64; 32] = zeros();

pub fn run() -> Result<()> {
    static READY: Semaphore = Semaphore::new(0);
    static GO: Semaphore = Semaphore::new(0);
    let spare = |position: usize| SPARED[position].store(own_handle(), SeqCst);
    let (seed, total) = (number("seed").unwrap_or(1), number("calls").unwrap_or(1_000_000));
    let mut random = Random(seed);
    spare(THREADS);
    let threads: [_; THREADS] = core::array::from_fn(|position| {
        let mut fuzzer = Fuzzer(random.fork(), AtomicU64::new(0));
        start(at(50).round_robin(MS), move || {
            spare(position);
            READY.release();
            GO.acquire();
            (0..total / THREADS as u64).for_each(|_| fuzzer.step());
        })
    });
    threads.iter().for_each(|_| READY.acquire());
    threads.iter().for_each(|_| GO.release());
    threads.into_iter().for_each(|thread| thread.join());

    let sum = |counts: &[AtomicU64]| counts.iter().map(|count| count.load(SeqCst)).sum::<u64>();
    let (succeeded, refused) = (sum(&SUCCESSES), sum(&ERRORS));
    println!("\nseed {seed}: {} calls, {succeeded} succeeded", succeeded + refused);
    print!("never succeeded:");
    for call in (0..NUMBERS as u64).filter_map(Call::from_raw) {
        if SUCCESSES[call as usize].load(SeqCst) == 0 {
            print!(" {call:?}");
        }
    }
    println!("\n{} kinds of error", ERRORS.iter().filter(|count| count.load(SeqCst) > 0).count());
    Ok(())
}

fn own_handle() -> u64 {
    // SAFETY: it only reads the handle.
    unsafe { raw(Call::ThreadSelf, [0]) }.expect("the call cannot fail")[0]
}

/// Its choices, and the word of a mutex of its own.
struct Fuzzer(Random, AtomicU64);

impl Fuzzer {
    fn step(&mut self) {
        let number = loop {
            match self.0.below(NUMBERS as u64) {
                // These two cannot fail.
                number if number == Call::Exit as u64 || number == Call::ThreadExit as u64 => {}
                number => break number,
            }
        };
        self.make(number);
    }

    fn make(&mut self, number: u64) {
        let (mut extras, spec) = (self.extras(), self.thread_spec());
        if number == Call::Call as u64 {
            extras.deadline = Instant::BOOT.elapsed().as_nanos() as u64 + self.call_timeout();
        }
        let mut slots = [0; SLOTS];
        slots.fill_with(|| self.wild());
        let Some(call) = Call::from_raw(number) else {
            // SAFETY: no call has this number.
            let outcome = unsafe { sys::syscall(number | self.0.word() << 16, slots) };
            assert_eq!(outcome, Err(Error::UnknownCall));
            ERRORS[Error::UnknownCall as usize].fetch_add(1, SeqCst);
            return;
        };
        self.aim(call, &mut slots, &extras, &spec);
        // SAFETY: every valid pointer leads to memory that the fuzzer does not use.
        match unsafe { raw(call, slots) } {
            Ok(results) => {
                SUCCESSES[number as usize].fetch_add(1, SeqCst);
                self.keep(call, &slots, &results);
                // Left to chance, a reply hardly ever comes before its caller has given up.
                if matches!(call, Call::Receive | Call::ReplyReceive) && self.0.one_in(2) {
                    self.make(Call::Reply as u64);
                }
            }
            Err(error) => _ = ERRORS[error as usize].fetch_add(1, SeqCst),
        }
    }

    /// Replaces most of the wild arguments with plausible ones.
    fn aim(&mut self, call: Call, slots: &mut [u64; SLOTS], extras: &Extras, spec: &ThreadSpec) {
        let (small, size) = (self.0.below(8), self.0.below(20_000));
        let (pointer, deadline) = (self.pointer(), self.deadline());
        let word = if self.0.one_in(4) { pointer } else { self.lock_word() };
        let pool = *self.0.pick(&HANDLES);
        let [any, endpoint, notification, thread] =
            [pool, &ENDPOINTS, &NOTIFICATIONS, &SPAWNED].map(|pool| self.draw(pool));
        let plausible: &[u64] = match call {
            Call::Call | Call::Receive | Call::Reply | Call::ReplyReceive => &[endpoint],
            Call::CallWithin => &[endpoint],
            Call::Signal | Call::Wait => &[notification],
            Call::FutexWait | Call::FutexWake => &[pointer, small % 2],
            Call::FutexLock | Call::FutexUnlock => &[word],
            Call::SemaphoreAcquire | Call::SemaphoreRelease | Call::RwLockRelease => &[word],
            Call::RwLockAcquire | Call::MonitorEnter => &[word, 0, small % 3],
            Call::MonitorLeave => &[word, (small % 4) << 32],
            Call::ConditionWait => &[pointer, small % 2, 0, word],
            Call::ConditionNotify => &[word, small % 2],
            Call::ThreadJoin | Call::ThreadDetach | Call::ThreadKill => &[thread],
            Call::ThreadSetPriority | Call::ThreadSetAffinity => &[thread, small],
            Call::ThreadInfo => &[thread, pointer],
            Call::Log => &[small, pointer, size % 300],
            Call::Grant => &[small, address(GRANT), GRANT.len() as u64],
            Call::Inspect => &[size % 21, small, pointer, size],
            Call::Close | Call::Duplicate => &[any, small],
            Call::NotificationBind => &[notification, endpoint],
            Call::Allocate | Call::MemoryCreate => &[size, small % 2],
            Call::AllocateAligned => &[size, 1 << (size % 64)],
            Call::DoorbellBind | Call::DoorbellRing | Call::DoorbellPeer => {
                &[self.draw(&DOORBELLS), notification]
            }
            Call::Map | Call::DoorbellOpen => &[self.draw(&MEMORIES), small % 2],
            Call::Unmap => &[pointer],
            Call::PortRead | Call::PortWrite => &[self.draw(&PORTS), size % 5, small],
            Call::InterruptBind | Call::InterruptAck => &[self.draw(&INTERRUPTS), notification],
            Call::Route => &[[6, 44][small as usize / 2 % 2], small % 2, size % 16],
            Call::Subscribe => &[small % 2, notification],
            _ => &[],
        };
        for (slot, &value) in slots.iter_mut().zip(plausible) {
            if !self.0.one_in(8) {
                *slot = value;
            }
        }

        // What would hang the fuzzer, end it or flood the console is never left to chance.
        match call {
            Call::Call | Call::Receive | Call::Reply | Call::ReplyReceive => {
                slots[1] = self.real_or_bad(address(extras));
            }
            Call::ThreadSpawn => slots[0] = self.real_or_bad(address(spec)),
            Call::CallWithin => slots[1] = self.call_timeout(),
            Call::SleepUntil => slots[0] = deadline,
            Call::NextPeriod => slots[..2].copy_from_slice(&[deadline, size]),
            Call::Wait | Call::FutexLock | Call::ThreadJoin => slots[1] = deadline,
            Call::SemaphoreAcquire | Call::RwLockAcquire | Call::MonitorEnter => {
                slots[1] = deadline
            }
            Call::FutexWait => slots[2] = deadline,
            // Its wait to lock the mutex again has no deadline, so no other thread may use that.
            Call::ConditionWait => {
                self.1.store(self.0.below(2) * own_handle(), SeqCst);
                let mutex = self.real_or_bad(address(&self.1));
                slots[2..4].copy_from_slice(&[deadline, mutex]);
            }
            Call::Log if !self.0.one_in(200) => {
                slots[1..3].copy_from_slice(&[self.bad_pointer(), 1 + size])
            }
            _ => {}
        }
        if SPARED.iter().any(|spared| spared.load(SeqCst) as u32 == slots[0] as u32) {
            slots[0] = 0;
        }
    }

    /// Puts what a call made into its pool, and frees what it displaces.
    fn keep(&mut self, call: Call, arguments: &[u64; SLOTS], results: &[u64; SLOTS]) {
        let (pool, value) = match (call, arguments[0]) {
            (Call::EndpointCreate, _) | (Call::Grant, 0 | 1) => (&ENDPOINTS, results[0]),
            (Call::NotificationCreate, _) => (&NOTIFICATIONS, results[0]),
            (Call::MemoryCreate, _) | (Call::Grant, 4) => (&MEMORIES, results[0]),
            (Call::Grant, 2) => (&INTERRUPTS, results[0]),
            (Call::Grant, _) => (&PORTS, results[0]),
            (Call::DoorbellOpen, _) => (&DOORBELLS, results[0]),
            (Call::ThreadSpawn, _) => (&SPAWNED, results[0]),
            (Call::Duplicate, _) => (&COPIES, results[0]),
            (Call::Allocate | Call::AllocateAligned | Call::Map, _) => (&MAPPINGS, results[0]),
            (Call::Call | Call::Receive | Call::ReplyReceive, _) => (&COPIES, results[1] >> 32),
            _ => return,
        };
        let displaced = self.0.pick(pool).swap(value, SeqCst);
        let frees: &[Call] = match call {
            Call::Allocate | Call::AllocateAligned | Call::Map => &[Call::Unmap],
            Call::ThreadSpawn => &[Call::ThreadKill, Call::ThreadDetach],
            _ => &[Call::Close],
        };
        // SAFETY: the pools hold nothing that the fuzzer itself needs.
        frees.iter().for_each(|&free| _ = unsafe { raw(free, [displaced]) });
    }

    fn draw(&mut self, pool: &Pool) -> u64 {
        self.0.pick(pool).load(SeqCst)
    }

    fn wild(&mut self) -> u64 {
        let pool = *self.0.pick(&HANDLES);
        match self.0.below(8) {
            0 => 0,
            1 => self.0.below(300),
            2 => u64::MAX - self.0.below(5000),
            3 => self.0.word() | 1 << 62,
            4 => self.draw(pool) | 1 << 62,
            // Any handle, stale or not. As a pointer it would lie anywhere, so it is made malformed.
            5 => self.0.below(1 << 14) | 1 << 50,
            6 => self.pointer(),
            _ => self.bad_pointer(),
        }
    }

    /// An address at the start of a mapping, inside it, or near the end of one of its pages.
    fn pointer(&mut self) -> u64 {
        let offset = *self.0.pick(&[0, 0, 0, 4, 8, 1, 4092, 4096 - 20, 8190]);
        self.draw(&MAPPINGS) + offset
    }

    /// The address of a word that all threads use as every kind of lock, and now and then overwrite.
    fn lock_word(&mut self) -> u64 {
        static WORDS: [AtomicU64; 2] = zeros();
        let word = self.0.pick(&WORDS);
        if self.0.one_in(8) {
            let owners = [0, 0, self.0.pick(&SPARED).load(SeqCst), self.draw(&SPAWNED)];
            let high = [0, 0, self.0.below(16), u32::MAX.into()];
            let mark = self.0.below(2) * CONTENDED;
            word.store(self.0.pick(&high) << 32 | mark | self.0.pick(&owners), SeqCst);
        }
        address(word)
    }

    fn bad_pointer(&mut self) -> u64 {
        let base = if self.0.one_in(4) { 8 } else { *self.0.pick(&FORBIDDEN_ADDRESSES) };
        base + self.0.below(4096)
    }

    fn real_or_bad(&mut self, real: u64) -> u64 {
        if self.0.one_in(10) { self.bad_pointer() } else { real }
    }

    /// One that has passed, or else is a moment away.
    fn deadline(&mut self) -> u64 {
        let soon = || Instant::BOOT.elapsed() + Duration::from_micros(200);
        if self.0.one_in(8) { soon().as_nanos() as u64 } else { self.0.below(2) }
    }

    /// In nanoseconds. A late reply is refused, so some calls must last until a thread gets to them.
    fn call_timeout(&mut self) -> u64 {
        match self.0.below(64) {
            0 => 20_000_000,
            1..8 => 200_000,
            _ => 0,
        }
    }

    fn maybe_wild(&mut self, plausible: u64) -> u64 {
        if self.0.one_in(16) { self.wild() } else { plausible }
    }

    fn extras(&mut self) -> Extras {
        let (length, pool) = (self.0.below(2) * self.0.below(1100), *self.0.pick(&HANDLES));
        let capacity = self.0.below(2) * self.0.below(1100);
        Extras {
            deadline: self.deadline(),
            send_address: self.pointer(),
            send_length: self.maybe_wild(length),
            receive_address: self.pointer(),
            receive_capacity: self.maybe_wild(capacity),
            send_handle: if self.0.one_in(3) { self.draw(pool) as u32 } else { 0 },
            accept_handle: self.0.below(2) as u32,
        }
    }

    fn thread_spec(&mut self) -> ThreadSpec {
        let [priority, interval] = [self.0.below(60), self.0.below(2) * 50_000];
        ThreadSpec {
            entry: address(stackless_thread as *const ()),
            stack_top: self.maybe_wild(1 << 20),
            argument: self.0.below(2) * u64::MAX,
            priority: self.maybe_wild(priority),
            cpus: self.maybe_wild(0),
            quantum: self.maybe_wild(interval),
            period: self.maybe_wild(2 * interval),
            budget: self.maybe_wild(interval),
            name: u128::from(self.0.word()).to_le_bytes(),
        }
    }
}
