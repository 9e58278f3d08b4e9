//! Blocks of a few sizes for kernel objects, in constant time. A page is given back as soon as it is empty.

use core::ptr::{NonNull, null_mut};

use intrusive_collections::{LinkedList, LinkedListLink, UnsafeRef, intrusive_adapter};
use pawl_abi::Error;
use pawl_abi::syscall::PAGE_SIZE;

use super::frame;
use crate::base::PhysAddr;
use crate::sync::SpinLock;

/// The alignment of every block, which keeps objects off each other's cache lines.
pub const ALIGNMENT: usize = 64;
const SIZES: [usize; 4] = [64, 128, 256, 512];

/// The first `ALIGNMENT` bytes of a page of blocks. The pool's lock guards it.
struct Slab {
    link: LinkedListLink,
    /// Free blocks form a list through their first words.
    free: core::cell::Cell<*mut u8>,
    used: core::cell::Cell<usize>,
}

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
        let page = frame::take()?.as_ptr::<u8>();
        // SAFETY: the page is new, and the blocks lie in it, after the header.
        unsafe {
            let slab =
                Self { link: LinkedListLink::new(), free: null_mut::<u8>().into(), used: 0.into() };
            (ALIGNMENT..=PAGE_SIZE - size)
                .step_by(size)
                .for_each(|offset| slab.push(page.add(offset)));
            page.cast::<Self>().write(slab);
            Ok(UnsafeRef::from_raw(page.cast()))
        }
    }

    /// # Safety
    /// The block must be one of this slab's, and unused.
    unsafe fn push(&self, block: *mut u8) {
        // SAFETY: the caller's promise.
        unsafe { block.cast::<*mut u8>().write(self.free.replace(block)) };
    }
}

/// A block of `size`, which must come from [`block_size`].
pub fn allocate(size: usize) -> Result<NonNull<u8>, Error> {
    let Some(pool) = pool_of(size) else {
        return NonNull::new(frame::take()?.as_ptr()).ok_or(Error::OutOfMemory);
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
    let block = NonNull::new(slab.free.get()).expect("a slab in the list has a free block");
    // SAFETY: `push` left the link there.
    slab.free.set(unsafe { block.cast::<*mut u8>().read() });
    slab.used.update(|used| used + 1);
    if slab.free.get().is_null() {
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
            if slab.free.get().is_null() {
                slabs.0.push_front(UnsafeRef::from_raw(slab));
            }
            slab.push(block.as_ptr());
            slab.used.update(|used| used - 1);
            if slab.used.get() > 0 {
                return;
            }
            slabs.0.cursor_mut_from_ptr(slab).remove();
        }
        frame::give_back(PhysAddr::of(page));
    }
}
