//! An array that is allocated a page at a time, and read without a lock.

use core::marker::PhantomData;
use core::ptr::{NonNull, null_mut};
use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::Error;
use pawl_abi::syscall::PAGE_SIZE;
use pawl_sync::atomic::AtomicPtr;
use pawl_sync::rcu;

use super::{Account, frame};
use crate::base::PhysAddr;
use crate::sync::{IrqGuard, Kernel};

/// Up to `PAGES` pages of `T`. A reader has interrupts off, which makes it an RCU read section.
pub struct PagedArray<T, const PAGES: usize> {
    pages: [AtomicPtr<T>; PAGES],
    account: &'static Account,
    items: PhantomData<T>,
}

impl<T, const PAGES: usize> PagedArray<T, PAGES> {
    /// A power of two, so that finding an item takes no division.
    pub const PER_PAGE: usize = PAGE_SIZE / size_of::<T>().next_power_of_two();

    pub fn new(account: &'static Account) -> Self {
        Self { pages: [const { AtomicPtr::new(null_mut()) }; _], account, items: PhantomData }
    }

    /// The item, if its page has been added.
    #[inline(always)]
    pub fn get<'a>(&'a self, index: usize, _: &'a IrqGuard) -> Option<&'a T> {
        let page = NonNull::new(self.pages.get(index / Self::PER_PAGE)?.load(SeqCst))?;
        // SAFETY: the page is full of items, and stays until a grace period after it is taken out.
        Some(unsafe { page.add(index % Self::PER_PAGE).as_ref() })
    }

    /// Adds the page that starts at `first`, with the item that `make` returns for each index. A page
    /// that was there before is leaked.
    pub fn add_page(&self, first: usize, make: impl Fn(usize) -> T) -> Result<(), Error> {
        let page = frame::allocate(self.account)?.as_ptr::<T>();
        for position in 0..Self::PER_PAGE {
            // SAFETY: the frame is new, and holds that many.
            unsafe { page.add(position).write(make(first + position)) };
        }
        self.pages[first / Self::PER_PAGE].store(page, SeqCst);
        Ok(())
    }

    /// Drops all items, and frees their pages. It sleeps.
    pub fn clear(&self) {
        let pages = self.pages.each_ref().map(|page| page.swap(null_mut(), SeqCst));
        rcu::synchronize::<Kernel>();
        for page in pages.into_iter().filter(|page| !page.is_null()) {
            // SAFETY: `add_page` made it, and no reader is left.
            unsafe {
                core::ptr::slice_from_raw_parts_mut(page, Self::PER_PAGE).drop_in_place();
                frame::free(PhysAddr::of(page), self.account);
            }
        }
    }
}
