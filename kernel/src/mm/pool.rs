//! A slab allocator for kernel objects, which allocates and frees in constant time.
//!
//! There is one pool for each of a few block sizes. A pool cuts frames, called slabs, into blocks, and
//! frees a slab as soon as none of its blocks is in use. A larger object gets a whole frame.

use core::cell::{Cell, RefCell};
use core::ptr::NonNull;

use intrusive_collections::{LinkedList, LinkedListLink, UnsafeRef, intrusive_adapter};
use pawl_abi::Error;
use pawl_abi::syscall::PAGE_SIZE;

use super::frame::{self, Frame};
use super::free_list::FreeList;
use crate::base::PhysAddr;
use crate::sync::SpinLock;

/// The alignment of every block, which keeps objects off each other's cache lines.
pub const ALIGNMENT: usize = 64;
const SIZES: [usize; 4] = [64, 128, 256, 512];

/// The header in the first [`ALIGNMENT`] bytes of a slab. The pool's lock guards it.
struct Slab {
    link: LinkedListLink,
    free: RefCell<FreeList>,
    /// The number of blocks in use.
    used: Cell<usize>,
}

const _: () = assert!(size_of::<Slab>() <= ALIGNMENT);

intrusive_adapter!(Slabs = UnsafeRef<Slab>: Slab { link => LinkedListLink });

/// The slabs that have free blocks.
struct Pool(LinkedList<Slabs>);

// SAFETY: the pool owns its slabs' headers and free blocks.
unsafe impl Send for Pool {}

static POOLS: [SpinLock<Pool>; SIZES.len()] =
    [const { SpinLock::new(Pool(LinkedList::new(Slabs::NEW))).named("pool") }; SIZES.len()];

/// The size of the block that holds `bytes`.
pub const fn block_size(bytes: usize) -> usize {
    assert!(bytes <= PAGE_SIZE);
    match bytes.next_power_of_two() {
        size if size <= SIZES[0] => SIZES[0],
        size if size <= SIZES[SIZES.len() - 1] => size,
        _ => PAGE_SIZE,
    }
}

fn pool_of(size: usize) -> Option<&'static SpinLock<Pool>> {
    POOLS.get((size / SIZES[0]).ilog2() as usize)
}

impl Slab {
    fn new(size: usize) -> Result<UnsafeRef<Self>, Error> {
        const WORD: usize = size_of::<FreeList>();
        let (header, blocks) =
            frame::allocate_uncharged()?.into_slots().split_at_mut(ALIGNMENT / WORD);
        let mut free = FreeList::EMPTY;
        blocks.chunks_exact_mut(size / WORD).for_each(|block| free.push(&mut block[0]));
        let slab = header.as_mut_ptr().cast::<Self>();
        // SAFETY: the header has room for a `Slab`, which stays there until `free` has unlinked it.
        unsafe {
            slab.write(Self { link: LinkedListLink::new(), free: free.into(), used: 0.into() });
            Ok(UnsafeRef::from_raw(slab))
        }
    }
}

/// Allocates a block. `size` must come from [`block_size`].
pub fn allocate(size: usize) -> Result<NonNull<u8>, Error> {
    let Some(pool) = pool_of(size) else {
        return NonNull::new(frame::allocate_uncharged()?.into_raw().as_ptr())
            .ok_or(Error::OutOfMemory);
    };
    let mut slabs = pool.lock_irq();
    if slabs.0.is_empty() {
        drop(slabs);
        let slab = Slab::new(size)?;
        slabs = pool.lock_irq();
        slabs.0.push_front(slab);
    }
    let mut first = slabs.0.front_mut();
    let slab = first.get().expect("there is a slab");
    let block = slab.free.borrow_mut().pop().expect("a slab in the list has a free block");
    slab.used.update(|used| used + 1);
    if slab.free.borrow().is_empty() {
        first.remove();
    }
    Ok(block)
}

/// # Safety
/// The block must come from `allocate(size)`, and not be used any more.
#[inline(never)]
pub unsafe fn free(block: NonNull<u8>, size: usize) {
    let page = block.as_ptr().map_addr(|address| address & !(PAGE_SIZE - 1));
    // SAFETY: the caller's promise. A slab is in the list exactly while it has a free block.
    unsafe {
        if let Some(pool) = pool_of(size) {
            let (mut slabs, slab) = (pool.lock_irq(), &*page.cast::<Slab>());
            if slab.free.borrow().is_empty() {
                slabs.0.push_front(UnsafeRef::from_raw(slab));
            }
            slab.free.borrow_mut().push(block.cast().as_mut());
            slab.used.update(|used| used - 1);
            if slab.used.get() > 0 {
                return;
            }
            slabs.0.cursor_mut_from_ptr(slab).remove();
        }
        frame::free_uncharged(Frame::from_raw(PhysAddr::of(page)));
    }
}
