//! Memory that processes share.

use core::alloc::Layout;
use core::marker::PhantomData;
use core::ops::Deref;
use core::ptr::{self, NonNull};
use core::sync::atomic;

use pawl_abi::GrantKind;
use pawl_abi::syscall::Call;

use crate::capability::{Capability, capability};
use crate::heap::making_room;
use crate::{Error, Result, missing, sys};

capability! {
    /// Memory that several processes can map: a region of `system.toml`, or some made at run time
    /// and sent in a message.
    SharedMemory
}

impl SharedMemory {
    /// The region of this name.
    pub fn open(name: &str) -> Result<Self> {
        Capability::grant(GrantKind::Region, name).map(Self)
    }

    /// Makes zeroed memory of `size` bytes, rounded up to pages and charged to this process.
    pub fn new(size: usize) -> Result<Self> {
        making_room(size, || Capability::create(Call::MemoryCreate, [size as u64])).map(Self)
    }

    /// Maps the memory for reading and writing.
    ///
    /// # Errors
    /// [`Error::Denied`] if the capability only allows reading.
    pub fn map<T: Atomic>(&self) -> Result<Mapping<T>> {
        let pages = Pages::map(&self.0, true);
        if matches!(pages, Err(Error::Denied)) {
            missing::write_access();
        }
        Ok(Mapping { pages: pages?, cells: PhantomData })
    }

    /// Maps the memory for reading. A store to it is a fault, which ends the process.
    pub fn map_read_only<T: Atomic>(&self) -> Result<Mapping<T>> {
        Ok(Mapping { pages: Pages::map(&self.0, false)?, cells: PhantomData })
    }
}

/// Mapped shared memory, as a slice of atomic integers, since another process may change it at any
/// moment. It is unmapped on drop.
#[derive(Debug)]
pub struct Mapping<T> {
    pages: Pages,
    cells: PhantomData<T>,
}

impl<T: Atomic> Deref for Mapping<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        let Pages { start, size } = self.pages;
        // SAFETY: the pages stay mapped while `self` lives, and any bits are a valid atomic integer.
        unsafe { core::slice::from_raw_parts(start.as_ptr().cast(), size / size_of::<T>()) }
    }
}

/// The atomic integers, through which shared memory is seen.
pub trait Atomic: sealed::Sealed {}

pub(crate) mod sealed {
    pub trait Sealed {}
}

macro_rules! atomics {
    ($($name:ident)*) => {$(
        impl sealed::Sealed for atomic::$name {}
        impl Atomic for atomic::$name {}
    )*};
}
atomics!(AtomicU8 AtomicU16 AtomicU32 AtomicU64 AtomicI8 AtomicI16 AtomicI32 AtomicI64);

/// A mapping of shared or device memory.
#[derive(Debug)]
pub(crate) struct Pages {
    pub(crate) start: NonNull<u8>,
    pub(crate) size: usize,
}

// SAFETY: a mapping belongs to the whole process.
unsafe impl Send for Pages {}
// SAFETY: it is reached only through atomic or volatile accesses.
unsafe impl Sync for Pages {}

impl Pages {
    pub(crate) fn map(memory: &Capability, writable: bool) -> Result<Self> {
        let [start, size] =
            making_room(0, || sys::call(Call::Map, [memory.slot(), writable.into()]))?;
        Ok(Self { start: pointer(start)?, size: size as usize })
    }

    /// Copies bytes out, which another process or a device may be changing. Each byte of the result
    /// is then one that the memory has held.
    ///
    /// # Panics
    /// If they lie outside the mapping.
    #[inline]
    pub(crate) fn read(&self, offset: usize, bytes: &mut [u8]) {
        // SAFETY: both ranges are valid, and no reference points into the mapping.
        unsafe { copy(bytes.as_mut_ptr(), self.at(offset, bytes.len()), bytes.len()) }
    }

    /// The opposite of [`read`](Self::read).
    #[inline]
    pub(crate) fn write(&self, offset: usize, bytes: &[u8]) {
        // SAFETY: as in `read`.
        unsafe { copy(self.at(offset, bytes.len()), bytes.as_ptr(), bytes.len()) }
    }

    #[inline]
    fn at(&self, offset: usize, length: usize) -> *mut u8 {
        assert!(offset <= self.size && length <= self.size - offset, "a copy leaves its mapping");
        self.start.as_ptr().wrapping_add(offset)
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        // SAFETY: every reference into the pages borrows `self`.
        unsafe { unmap(self.start) }
    }
}

/// `memcpy`, hidden from the compiler. That would take the source for constant, and might read it again
/// in place of the copy.
///
/// # Safety
/// Both ranges must be valid, and must not overlap.
#[inline(always)]
unsafe fn copy(to: *mut u8, from: *const u8, length: usize) {
    use core::ffi::c_void;
    type Copy = unsafe extern "C" fn(*mut c_void, *const c_void, usize) -> *mut c_void;
    unsafe extern "C" {
        fn memcpy(to: *mut c_void, from: *const c_void, length: usize) -> *mut c_void;
    }
    // SAFETY: the caller's promise.
    unsafe { core::hint::black_box(memcpy as Copy)(to.cast(), from.cast(), length) };
}

fn pointer(address: u64) -> Result<NonNull<u8>> {
    NonNull::new(ptr::with_exposed_provenance_mut(address as usize)).ok_or(Error::BadAddress)
}

/// Maps private, zeroed memory.
#[inline]
pub(crate) fn allocate(size: usize, stack: bool) -> Result<NonNull<u8>> {
    pointer(making_room(size, || sys::call(Call::Allocate, [size as u64, stack.into()]))?[0])
}

/// Maps private, zeroed memory with any alignment.
pub(crate) fn allocate_aligned(layout: Layout) -> Result<NonNull<u8>> {
    let slots = [layout.size() as u64, layout.align() as u64];
    pointer(making_room(layout.size(), || sys::call(Call::AllocateAligned, slots))?[0])
}

/// Removes the mapping that starts at `start`.
///
/// # Safety
/// Nothing may use it afterwards.
#[inline]
pub(crate) unsafe fn unmap(start: NonNull<u8>) {
    // SAFETY: the caller's promise.
    let _ = unsafe { sys::syscall(Call::Unmap as u64, [sys::address(start.as_ptr())]) };
}
