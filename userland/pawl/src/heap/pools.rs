//! Small blocks in constant time, by two-level segregated fit (TLSF).
//!
//! A pool is a row of blocks, each behind a [`Header`], and ends with the header of an empty block
//! that is never free. Free neighbours are merged at once, so a pool without live blocks is one free
//! block. That is what lets this allocator hand a pool back, which the `rlsf` crate cannot.

use core::alloc::Layout;
use core::ptr::NonNull;

use pawl_abi::syscall::PAGE_SIZE;

/// The size of a header. Every block's address and size is a multiple of it.
pub const UNIT: usize = size_of::<Header>();
const MIN_BLOCK: usize = size_of::<FreeBlock>();
const MIN_POOL: usize = 32 << 10;
/// Each power of two is cut into 2^4 size classes.
const CLASS_BITS: u32 = 4;
/// Enough for blocks below 512 KiB.
const CLASSES: usize = 192;
/// How much of the pools that have become empty is kept. A program that allocates and frees no more
/// than this in each round makes no system call for it.
const SPARE_BYTES: usize = 256 << 10;
/// The most empty pools that are kept.
pub const MAX_SPARES: usize = SPARE_BYTES / MIN_POOL;

#[repr(C, align(16))]
struct Header {
    /// With the header. It is 0 at the end of a pool.
    size: u32,
    /// The size of the block before, or 0 at the start of a pool.
    size_before: u32,
    is_free: bool,
}

/// A free block is in the list of its size class.
#[repr(C)]
struct FreeBlock {
    header: Header,
    previous: Option<Block>,
    next: Option<Block>,
}

/// Points to a header within a pool. Only [`Pools`] makes and uses one, through its `&mut self`.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Block(NonNull<FreeBlock>);

impl Block {
    fn header<'a>(self) -> &'a mut Header {
        // SAFETY: see the type. No caller keeps the reference beyond one expression.
        unsafe { self.0.cast().as_mut() }
    }

    /// The block must be free, and so have room for its links.
    fn links<'a>(mut self) -> &'a mut FreeBlock {
        // SAFETY: as in `header`.
        unsafe { self.0.as_mut() }
    }

    fn size(self) -> usize {
        self.header().size as usize
    }

    /// The header that lies `bytes` further on in the same pool.
    fn offset(self, bytes: isize) -> Self {
        // SAFETY: the sizes in the headers, from which every offset comes, add up to the pool.
        Self(unsafe { self.0.byte_offset(bytes) })
    }

    fn after(self) -> Self {
        self.offset(self.size() as isize)
    }

    fn before(self) -> Option<Self> {
        let size = self.header().size_before;
        (size != 0).then(|| self.offset(-(size as isize)))
    }

    fn resize(self, size: usize) {
        self.header().size = size as u32;
        self.after().header().size_before = size as u32;
    }

    /// Shortens a block that is in no list to `size`, and returns the rest, which is in none either.
    fn split(self, size: usize) -> Self {
        let (rest, rest_size) = (self.offset(size as isize), self.size() - size);
        // SAFETY: the rest lies within the block.
        unsafe { rest.0.cast().write(Header { size: 0, size_before: 0, is_free: false }) };
        self.resize(size);
        rest.resize(rest_size);
        rest
    }

    fn fills_pool(self) -> bool {
        self.header().size_before == 0 && self.after().size() == 0
    }
}

/// The class whose list holds the free blocks of `size`, and the range of sizes in that class.
fn class_of(size: usize) -> (usize, usize) {
    let shift = (size | UNIT << CLASS_BITS).ilog2() - CLASS_BITS;
    ((((shift - UNIT.ilog2()) << CLASS_BITS) as usize) + (size >> shift), 1 << shift)
}

/// The size of a block for `layout`, and that of a free block that surely has an aligned one in it.
fn sizes(layout: Layout) -> (usize, usize) {
    let size = (UNIT + layout.size()).next_multiple_of(UNIT).max(MIN_BLOCK);
    (size, if layout.align() > UNIT { size + layout.align() + UNIT } else { size })
}

/// The size of a new pool for a block of `layout`, whose size and alignment are below 128 KiB.
pub fn size_for(layout: Layout) -> usize {
    // A search starts at the first class whose blocks are all large enough, and is to find this pool.
    let (_, needed) = sizes(layout);
    (needed + class_of(needed).1 + UNIT).next_multiple_of(PAGE_SIZE).max(MIN_POOL)
}

pub struct Pools {
    lists: [Option<Block>; CLASSES],
    /// Bit N is set if list N is not empty.
    occupied: [u64; CLASSES / 64],
    /// The free blocks that fill a pool. They are in the lists too.
    spares: [Option<Block>; MAX_SPARES],
    spare_bytes: usize,
}

// SAFETY: it owns the pools' headers and free blocks.
unsafe impl Send for Pools {}

impl Pools {
    pub const fn new() -> Self {
        Self {
            lists: [None; CLASSES],
            occupied: [0; CLASSES / 64],
            spares: [None; MAX_SPARES],
            spare_bytes: 0,
        }
    }

    /// A block for `layout`, whose size and alignment are below 128 KiB, if a pool has room.
    pub fn allocate(&mut self, layout: Layout) -> Option<NonNull<u8>> {
        let class = class_of(sizes(layout).1 - 1).0 + 1;
        let (mut word, mut bits) = (class / 64, self.occupied[class / 64] & !0 << (class % 64));
        while bits == 0 {
            word += 1;
            bits = *self.occupied.get(word)?;
        }
        let block = self.lists[word * 64 + bits.trailing_zeros() as usize]?;
        self.unlink(block);
        if block.fills_pool() {
            self.forget_spare(block);
        }
        Some(self.carve(block, layout))
    }

    /// Adds a pool, and returns its first block.
    ///
    /// # Safety
    /// The memory must be the caller's to give and aligned to a page, and `size` be `size_for(layout)`.
    pub unsafe fn allocate_in_new_pool(
        &mut self,
        pool: NonNull<u8>,
        size: usize,
        layout: Layout,
    ) -> NonNull<u8> {
        let block = Block(pool.cast());
        // SAFETY: the caller's promise.
        unsafe {
            for header in [pool, pool.add(size - UNIT)] {
                header.cast().write(Header { size: 0, size_before: 0, is_free: false });
            }
        }
        block.resize(size - UNIT);
        self.carve(block, layout)
    }

    /// Cuts a block for `layout` out of one that is in no list, and frees what is left on either side.
    fn carve(&mut self, mut block: Block, layout: Layout) -> NonNull<u8> {
        let (size, payload) = (sizes(layout).0, block.0.addr().get() + UNIT);
        let mask = layout.align() - 1;
        if payload & mask != 0 {
            let padding = block;
            block = padding.split(((payload + MIN_BLOCK + mask) & !mask) - payload);
            self.link(padding);
        }
        if block.size() >= size + MIN_BLOCK {
            self.link(block.split(size));
        }
        block.offset(UNIT as isize).0.cast()
    }

    /// Frees a block. If that leaves its pool empty and enough are spare, it returns the pool, which is
    /// then the caller's.
    ///
    /// # Safety
    /// The block must come from these pools, and not be used any more.
    pub unsafe fn free(&mut self, payload: NonNull<u8>) -> Option<NonNull<u8>> {
        let mut block = Block(payload.cast()).offset(-(UNIT as isize));
        let after = block.after();
        if after.header().is_free {
            self.unlink(after);
            block.resize(block.size() + after.size());
        }
        if let Some(before) = block.before().filter(|before| before.header().is_free) {
            self.unlink(before);
            before.resize(before.size() + block.size());
            block = before;
        }
        if block.fills_pool() {
            let spare_bytes = self.spare_bytes + block.size() + UNIT;
            match self.spares.iter_mut().find(|spare| spare.is_none()) {
                Some(place) if spare_bytes <= SPARE_BYTES => *place = Some(block),
                _ => return Some(block.0.cast()),
            }
            self.spare_bytes = spare_bytes;
        }
        self.link(block);
        None
    }

    /// The size of the empty pools that it keeps.
    pub fn spare_bytes(&self) -> usize {
        self.spare_bytes
    }

    /// Takes out an empty pool, which is then the caller's.
    pub fn take_spare(&mut self) -> Option<NonNull<u8>> {
        let block = self.spares.iter().find_map(|&spare| spare)?;
        self.unlink(block);
        self.forget_spare(block);
        Some(block.0.cast())
    }

    fn forget_spare(&mut self, block: Block) {
        if let Some(place) = self.spares.iter_mut().find(|spare| **spare == Some(block)) {
            *place = None;
            self.spare_bytes -= block.size() + UNIT;
        }
    }

    fn link(&mut self, block: Block) {
        let (class, _) = class_of(block.size());
        let next = self.lists[class].replace(block);
        block.header().is_free = true;
        block.links().previous = None;
        block.links().next = next;
        if let Some(next) = next {
            next.links().previous = Some(block);
        }
        self.occupied[class / 64] |= 1 << (class % 64);
    }

    fn unlink(&mut self, block: Block) {
        let &mut FreeBlock { previous, next, .. } = block.links();
        block.header().is_free = false;
        if let Some(next) = next {
            next.links().previous = previous;
        }
        if let Some(previous) = previous {
            return previous.links().next = next;
        }
        let (class, _) = class_of(block.size());
        self.lists[class] = next;
        if next.is_none() {
            self.occupied[class / 64] &= !(1 << (class % 64));
        }
    }
}

#[cfg(test)]
mod tests;
