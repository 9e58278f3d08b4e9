//! Threads that change one address space at the same time.

use core::ptr::with_exposed_provenance_mut;

use pawl::prelude::*;
use pawl::sync::atomic::Ordering::SeqCst;
use pawl::sync::atomic::{AtomicBool, AtomicU32};
use pawl::sys::abi::syscall::Call;
use pawl::time::Duration;
use pawl::{Result, thread};
use pawl_test_programs::*;

use crate::{KIB, used};

const QUANTUM: Duration = Duration::from_micros(10);

pub fn run() -> Result<()> {
    // The first threads grow the heap and the table of handles for good.
    together(|_| ());
    let before = used();
    together(neighbours);
    println!("neighbours: kept {} bytes", used() - before);
    unmap_while_building()?;
    println!("unmapping what is being built: kept {} bytes", used() - before);
    Ok(())
}

fn together(work: fn(u64)) {
    let threads = [1, 2, 3, 4].map(|seed| start(at(10).round_robin(QUANTUM), move || work(seed)));
    threads.into_iter().for_each(|thread| thread.join());
}

/// Large alignments spread the mappings out, so that the upper page tables keep coming and going
/// beside those of other threads.
fn neighbours(seed: u64) {
    let mut random = Random(seed);
    for round in 0..1500 {
        let (pages, alignment) = (
            1 + random.below(3),
            1 << random.pick(&[12, 28, 29, 30, 38, 39]).min(&(arch::ADDRESS_BITS - 4)),
        );
        // SAFETY: the pages are used only while they are mapped.
        unsafe {
            let [start, _] = raw(Call::AllocateAligned, [pages * 4096, alignment]).unwrap();
            let word = |page| with_exposed_provenance_mut::<u64>((start + page * 4096) as usize);
            for page in 0..pages {
                assert_eq!(word(page).read_volatile(), 0);
                word(page).write_volatile(seed << 32 | round);
            }
            if random.one_in(2) {
                thread::yield_now();
            }
            (0..pages).for_each(|page| assert_eq!(word(page).read_volatile(), seed << 32 | round));
            raw(Call::Unmap, [start]).unwrap();
        }
    }
}

/// Two threads keep unmapping the address at which a third keeps mapping.
fn unmap_while_building() -> Result<()> {
    static IS_DONE: AtomicBool = AtomicBool::new(false);
    static UNMAPPED: AtomicU32 = AtomicU32::new(0);
    const ROUNDS: u32 = 100;
    // SAFETY: nothing uses the memory, and no other mapping has this alignment.
    let allocate = || unsafe {
        raw(Call::AllocateAligned, [300 * KIB as u64, 1 << (arch::ADDRESS_BITS - 4)]).unwrap()[0]
    };
    // SAFETY: as above.
    let unmap = |address| unsafe { raw(Call::Unmap, [address]) };
    let address = allocate();
    unmap(address)?;
    let builder = at(10).round_robin(QUANTUM);
    let unmappers = [(); 2].map(|()| {
        start(builder, move || {
            while !IS_DONE.load(SeqCst) {
                UNMAPPED.fetch_add(unmap(address).is_ok().into(), SeqCst);
            }
        })
    });
    start(builder, move || {
        for round in 1..=ROUNDS {
            assert_eq!(allocate(), address);
            spin_while(|| UNMAPPED.load(SeqCst) < round);
        }
    })
    .join();
    IS_DONE.store(true, SeqCst);
    unmappers.into_iter().for_each(|thread| thread.join());
    assert_eq!(UNMAPPED.load(SeqCst), ROUNDS, "a mapping was unmapped twice");
    Ok(())
}
