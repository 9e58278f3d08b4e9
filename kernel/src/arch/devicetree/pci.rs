//! The one bit of PCI configuration space that the kernel writes.

use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::syscall::PAGE_SIZE;
use pawl_abi::{Error, PciAddress};
use pawl_sync::atomic::fence;

use super::board;
use crate::arch::paging;

const COMMAND: usize = 4;
const COMMAND_MASTERS: u16 = 1 << 2;

/// Lets a function master the bus, or stops it. It cannot fail for a function for which it has succeeded.
pub fn set_mastering(function: PciAddress, may_master: bool) -> Result<(), Error> {
    let space = &board::get().pci.as_ref().ok_or(Error::NotFound)?.configuration;
    // Each function has a page (PCI Express Base Specification, section 7.2.2).
    let page = space.start.saturating_add(u64::from(function.0) * PAGE_SIZE as u64);
    let page = Some(page).filter(|page| space.contains(page)).ok_or(Error::NotFound)?;
    let command = (paging::map_device_page(page)?.get() + COMMAND) as *mut u16;
    let set = if may_master { COMMAND_MASTERS } else { 0 };
    fence(SeqCst);
    // SAFETY: the page is mapped for ever. The answer to the last read cannot overtake the function's
    // writes, so those have reached memory by then.
    unsafe {
        command.write_volatile(command.read_volatile() & !COMMAND_MASTERS | set);
        command.read_volatile();
    }
    fence(SeqCst);
    Ok(())
}
