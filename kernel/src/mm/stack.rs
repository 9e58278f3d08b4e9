//! Kernel stacks. Each stack is the upper half of a slot of addresses. The lower half is never mapped,
//! so an overflow faults.

use pawl_abi::Error;
use pawl_abi::syscall::PAGE_SIZE;

use super::Account;
use super::frame::{self, Frame};
use crate::arch::paging::{KERNEL_STACKS, PageTable, TABLE_SPAN, flush_kernel_page};
use crate::base::{Access, VirtAddr, cpus, ram};
use crate::smp;
use crate::sync::SpinLock;

const PAGES: usize = 4;
const SLOT: usize = 2 * PAGES * PAGE_SIZE;
/// The limit on kernel stacks, and therefore on threads, in the whole machine.
pub const MAX_STACKS: usize = 16384;

/// A bitmap of two levels, in which the lowest free slot is found in a few steps.
struct FreeSlots {
    /// Bit N is set if slot N is free.
    words: [u64; MAX_STACKS / 64],
    /// Bit N is set if word N is not zero.
    summary: [u64; MAX_STACKS / 64 / 64],
}

static FREE: SpinLock<FreeSlots> =
    SpinLock::new(FreeSlots { words: [0; MAX_STACKS / 64], summary: [0; MAX_STACKS / 64 / 64] })
        .named("stack slots");

impl FreeSlots {
    fn insert(&mut self, slot: usize) {
        let word = slot / 64;
        self.words[word] |= 1 << (slot % 64);
        self.summary[word / 64] |= 1 << (word % 64);
    }

    fn take(&mut self) -> Option<usize> {
        let group = self.summary.iter().position(|&bits| bits != 0)?;
        let word = group * 64 + self.summary[group].trailing_zeros() as usize;
        let bit = self.words[word].trailing_zeros() as usize;
        self.words[word] &= !(1 << bit);
        if self.words[word] == 0 {
            self.summary[group] &= !(1 << (word % 64));
        }
        Some(word * 64 + bit)
    }
}

/// Makes the page tables for as many slots as the RAM could fill, so that they never change again.
pub(super) fn init() -> Result<(), Error> {
    let slots = (ram::total() / (PAGES * PAGE_SIZE)).min(MAX_STACKS) / 64 * 64;
    for address in (KERNEL_STACKS..KERNEL_STACKS + slots * SLOT).step_by(TABLE_SPAN) {
        PageTable::prepare_kernel(VirtAddr::new(address), Account::kernel())?;
    }
    let mut free = FREE.lock();
    (0..slots).for_each(|slot| free.insert(slot));
    Ok(())
}

/// A thread's kernel stack. Dropping it may sleep, to wait for a TLB shootdown.
pub(crate) struct KernelStack {
    slot: usize,
    account: &'static Account,
}

impl KernelStack {
    pub fn new(account: &'static Account) -> Result<Self, Error> {
        let slot = FREE.lock().take().ok_or(Error::TableFull)?;
        let stack = Self { slot, account };
        for page in stack.pages() {
            let frame = frame::allocate(account)?.into_raw();
            // SAFETY: the slot and the frame belong to this stack, and the page tables are never freed.
            unsafe { PageTable::kernel().map(page, frame, Access::KERNEL_DATA, account)? };
        }
        Ok(stack)
    }

    pub fn top(&self) -> VirtAddr {
        VirtAddr::new(KERNEL_STACKS + (self.slot + 1) * SLOT)
    }

    fn pages(&self) -> [VirtAddr; PAGES] {
        core::array::from_fn(|page| VirtAddr::new(self.top().get() - (page + 1) * PAGE_SIZE))
    }
}

impl Drop for KernelStack {
    fn drop(&mut self) {
        let pages = self.pages();
        // SAFETY: nothing runs on a stack that is dropped.
        let frames = pages.map(|page| unsafe { PageTable::kernel().unmap(page) });
        smp::call(cpus::online(), &|| pages.into_iter().for_each(flush_kernel_page));
        for frame in frames.into_iter().flatten() {
            // SAFETY: `new` allocated the frame, and no CPU has it in its TLB any more.
            frame::free(unsafe { Frame::from_raw(frame) }, self.account);
        }
        FREE.lock().insert(self.slot);
    }
}

/// Allocates stacks that are never freed, and returns their tops.
pub(crate) fn permanent<const N: usize>() -> Result<[VirtAddr; N], Error> {
    let mut tops = [VirtAddr::new(0); N];
    for top in &mut tops {
        *top = core::mem::ManuallyDrop::new(KernelStack::new(Account::kernel())?).top();
    }
    Ok(tops)
}

/// Whether a kernel page fault at `address` was a stack overflow into the guard below the stack.
pub(crate) fn is_overflow(address: VirtAddr, stack_pointer: VirtAddr) -> bool {
    address.get().abs_diff(stack_pointer.get()) < SLOT / 2 && !PageTable::kernel_maps(address)
}
