//! Every port maps all of RAM at one offset, in the kernel's half of each address space.

use super::paging::DIRECT_MAP;
use crate::base::PhysAddr;

impl PhysAddr {
    /// Where it appears in the direct map.
    #[inline(always)]
    pub fn as_ptr<T>(self) -> *mut T {
        core::ptr::with_exposed_provenance_mut(DIRECT_MAP.wrapping_add(self.get() as usize))
    }

    /// The address that a pointer into the direct map stands for.
    pub fn of<T>(pointer: *const T) -> Self {
        Self::new((pointer.addr() - DIRECT_MAP) as u64)
    }
}
