//! The heap grants any alignment, and gives memory back.

use alloc::alloc::{Layout, alloc, dealloc};
use core::hint::black_box;

use pawl::memory::SharedMemory;
use pawl::prelude::*;
use pawl::{Result, process};
use pawl_test_programs::*;

use crate::{KIB, MIB, used};

pub fn run() -> Result<()> {
    alignments();
    small_then_large();
    shared_frames()
}

fn alignments() {
    let (mut granted, mut most_overhead, mut kept) = (0, 0, 0);
    for alignment in (0..=40).map(|bits: u32| 1 << bits.min(arch::ADDRESS_BITS - 2)) {
        for size in [1, 5000, 128 * KIB - 1, 128 * KIB, 3 * MIB + 1] {
            let (layout, before) = (Layout::from_size_align(size, alignment).unwrap(), used());
            // SAFETY: the layout is not empty, and the block is used only while it is allocated.
            unsafe {
                let block = black_box(alloc(layout));
                assert!(
                    !block.is_null() && block.addr().is_multiple_of(alignment),
                    "{layout:?}: {block:?}"
                );
                block.write_bytes(1, size);
                let taken = used().saturating_sub(before);
                dealloc(black_box(block), layout);
                if size.max(alignment) >= 128 * KIB {
                    most_overhead = most_overhead.max(taken - size);
                    kept += used() - before;
                }
            }
            granted += 1;
        }
    }
    let overhead = most_overhead / KIB;
    println!("alignment: {granted} granted, at most {overhead} KiB of overhead, {kept} bytes kept");
}

/// The largest block that the quota has room for, in pages.
fn largest_block() -> usize {
    let is_granted = |pages| black_box(&mut Vec::<u8>::new()).try_reserve(pages * 4096).is_ok();
    let quota = process::info().memory_quota as usize / 4096;
    let bits = (0..=quota.ilog2()).rev().map(|bit| 1 << bit);
    bits.fold(0, |pages, bit| if is_granted(pages + bit) { pages + bit } else { pages })
}

fn small_then_large() {
    let before = (largest_block(), used());
    for size in [1000, 20 * KIB, 100 * KIB] {
        let mut blocks = Vec::with_capacity(100_000);
        loop {
            let mut block = Vec::<u8>::new();
            let Ok(()) = block.try_reserve_exact(size) else { break };
            blocks.push(block);
        }
        let filled = blocks.len() * size / MIB;
        let mut random = Random(size as u64);
        while !blocks.is_empty() {
            blocks.swap_remove(random.below(blocks.len() as u64) as usize);
        }
        drop(blocks);
        let kept = used().saturating_sub(before.1) / KIB;
        // Up to eight empty pools stay, and the four of the cached blocks. Each may keep a page table and a
        // page directory too.
        assert!(kept <= (8 + 4) * (32 + 9), "{kept} KiB of pools were kept");
        let lost = before.0.saturating_sub(largest_block());
        println!("blocks of {size}: filled {filled} MiB, the largest block then lost {lost} pages");
    }
}

/// The frames of shared memory come back all at once. Each must be handed out again once, zeroed.
fn shared_frames() -> Result<()> {
    use pawl::sync::atomic::AtomicU64;
    use pawl::sync::atomic::Ordering::SeqCst;

    let before = pawl::system::memory();
    for round in 0..3 {
        let memories = [1, 509, 510, 511, 1020, 1021, 1500].map(|pages| {
            let memory = SharedMemory::new((pages + round) * 4096).unwrap();
            memory.map::<AtomicU64>().unwrap()
        });
        let cells = || (1..).zip(memories.iter().flat_map(|memory| memory.iter().step_by(256)));
        assert!(cells().all(|(number, cell)| cell.swap(number, SeqCst) == 0), "a page is not new");
        assert!(cells().all(|(number, cell)| cell.load(SeqCst) == number), "two pages are one");
    }
    println!("shared memory: {}", leaked_since(before));
    Ok(())
}
