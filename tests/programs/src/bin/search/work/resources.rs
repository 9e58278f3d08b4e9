//! Work with memory, handles, the log and devices.

use core::hint::black_box;

use pawl::device::{Ports, bus};
use pawl::ipc::Notification;
use pawl::memory::SharedMemory;
use pawl::prelude::*;
use pawl::sync::atomic::AtomicU8;
use pawl::sys::abi::syscall::{Call, SLOTS};
use pawl::{CpuSet, Delivery, Result, Rights, env, log, process, sys, system, thread};
use pawl_test_programs::*;

use crate::gang::Member;

fn block(size: u64) -> Vec<u8> {
    let mut block = Vec::new();
    _ = block.try_reserve_exact(size as usize);
    black_box(block)
}

pub fn allocate(member: &mut Member) {
    let _blocks = [(); 3].map(|()| block(member.random.magnitude(200_000)));
}

pub fn allocate_huge(leader: &mut Member) {
    let size = 1 << (20 + leader.random.below(7));
    match leader.random.below(4) {
        // SAFETY: the mapping is new, and nothing uses it.
        0 => unsafe {
            if let Ok([start, _]) = raw(Call::AllocateAligned, [size, 1 << 30]) {
                _ = raw(Call::Unmap, [start]);
            }
        },
        // More than the quota.
        1 => drop(block(1 << 30)),
        _ => drop(block(size)),
    }
}

/// Makes shared memory, and maps it this many times.
fn map_memory(size: u64, times: u64) {
    if let Ok(memory) = SharedMemory::new(size as usize) {
        let _mappings: Vec<_> = (0..times).map(|_| memory.map::<AtomicU8>()).collect();
    }
}

pub fn map(member: &mut Member) {
    map_memory(1 + member.random.magnitude(50_000), 1);
}

pub fn map_huge(leader: &mut Member) {
    let size = 4096 << leader.random.below(14);
    map_memory(size, ((32 << 20) / size).min(2000));
}

pub fn open_handles(member: &mut Member) {
    _ = member.mailbox(0).bell.duplicate(Rights::READ);
    _ = (Notification::new(), SharedMemory::open("board"));
}

/// Fills the table of handles, and empties it again.
pub fn hoard_handles(_: &mut Member) {
    let _hoard: Vec<_> = core::iter::from_fn(|| Notification::new().ok()).collect();
}

pub fn print(member: &mut Member) {
    // The host knows each line by this word, also where a long one is cut in several.
    let text = "noise ".repeat(*member.random.pick(&[1, 7, 40, 100]));
    if member.random.one_in(2) {
        println!("{text}");
    } else {
        log::info!("{text}");
    }
}

pub fn inspect(member: &mut Member) {
    match member.random.below(5) {
        0 => _ = process::info(),
        1 => _ = system::cpus(),
        2 => _ = system::memory(),
        3 => _ = (env::args(), env::command_line()),
        // SAFETY: it only returns a handle.
        _ => _ = unsafe { raw(Call::ThreadSelf, [0]) },
    }
}

pub fn inspect_all(leader: &mut Member) {
    match leader.random.below(4) {
        0 => _ = system::threads(),
        1 => _ = system::log(),
        _ => _ = (system::processes(), system::interrupts(), system::manifest()),
    }
}

pub fn read_port(_: &mut Member) {
    _ = Ports::open("timer").and_then(|timer| timer.read::<u8>(0));
}

pub fn drive_device(leader: &mut Member) {
    let delivery = *leader.random.pick(&[Delivery::Fixed, Delivery::Lowest]);
    _ = (take_interrupt(delivery), claim_from_bus(delivery));
}

fn take_interrupt(delivery: Delivery) -> Result<()> {
    let (timer, line) = arch::IntervalTimer::open()?;
    let bell = Notification::new()?;
    line.bind(&bell, 1)?;
    for line in system::interrupts()?.iter().filter(|line| line.gsi == arch::INTERVAL_TIMER_GSI) {
        system::route(line.gsi, delivery, process::info().cpus)?;
    }
    timer.arm(|| ())?;
    bell.wait_timeout(MS)?;
    line.acknowledge()
}

/// Nothing is read or written there.
fn claim_from_bus(delivery: Delivery) -> Result<()> {
    let _registers = bus::memory(arch::UNUSED_DEVICE_MEMORY, 16 << 20)?.map()?;
    let _ports = bus::ports(0x300, 8);
    let (line, bell) = (bus::interrupt(9, 0, 0, delivery, CpuSet::EMPTY)?, Notification::new()?);
    line.bind(&bell, 1)?;
    thread::yield_now();
    line.acknowledge()
}

/// Makes any call with arguments that are no handle, size or address of this process.
pub fn make_refused_call(member: &mut Member) {
    // These would end the thread, or put it to sleep for good.
    const SPARED: [Call; 4] = [Call::Exit, Call::ThreadExit, Call::SleepUntil, Call::NextPeriod];
    let number = member.random.below(64);
    if !SPARED.iter().any(|&call| call as u64 == number) {
        // SAFETY: no argument names anything of this process.
        _ = unsafe { sys::syscall(number, [arch::FORBIDDEN_ADDRESSES[0]; SLOTS]) };
    }
}
