//! An array that is allocated a page at a time, and read without a lock.

use core::marker::PhantomData;
use core::ptr::{NonNull, null_mut};
use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::Error;
use pawl_abi::syscall::PAGE_SIZE;
use pawl_sync::atomic::AtomicPtr;
use pawl_sync::rcu;

use super::Account;
use super::frame::{self, Frame};
use crate::base::PhysAddr;
use crate::sync::{IrqGuard, Kernel};

/// Up to `PAGES` pages of `T`. RCU protects the pages: a reader has interrupts off, which counts as a
/// read-side critical section.
pub struct PagedArray<T, const PAGES: usize> {
    pages: [AtomicPtr<T>; PAGES],
    account: &'static Account,
    items: PhantomData<T>,
}

impl<T: 'static, const PAGES: usize> PagedArray<T, PAGES> {
    /// A power of two, so that finding an item takes no division.
    pub const PER_PAGE: usize = PAGE_SIZE / size_of::<T>().next_power_of_two();

    pub fn new(account: &'static Account) -> Self {
        Self { pages: [const { AtomicPtr::new(null_mut()) }; _], account, items: PhantomData }
    }

    /// The item, if its page has been added.
    pub fn get<'a>(&'a self, index: usize, _: &'a IrqGuard) -> Option<&'a T> {
        let page = NonNull::new(self.pages.get(index / Self::PER_PAGE)?.load(SeqCst))?;
        // SAFETY: `add_page` has filled the page, and `clear` waits for this reader before freeing it.
        Some(unsafe { page.add(index % Self::PER_PAGE).as_ref() })
    }

    /// Adds the page whose first index is `first`, and fills it by calling `make` with each index.
    /// If that page exists already, the old one is leaked.
    pub fn add_page(&self, first: usize, make: impl Fn(usize) -> T) -> Result<(), Error> {
        let page = &mut frame::allocate(self.account)?.into_slots()[..Self::PER_PAGE];
        for (slot, index) in page.iter_mut().zip(first..) {
            slot.write(make(index));
        }
        self.pages[first / Self::PER_PAGE].store(page.as_mut_ptr().cast(), SeqCst);
        Ok(())
    }

    /// Drops all items, and frees their pages. It sleeps for an RCU grace period.
    pub fn clear(&self) {
        let pages = self.pages.each_ref().map(|page| page.swap(null_mut(), SeqCst));
        rcu::synchronize::<Kernel>();
        for page in pages.into_iter().filter(|page| !page.is_null()) {
            // SAFETY: `add_page` has filled the page, and no reader is left.
            unsafe {
                core::ptr::slice_from_raw_parts_mut(page, Self::PER_PAGE).drop_in_place();
                frame::free(Frame::from_raw(PhysAddr::of(page)), self.account);
            }
        }
    }
}
