//! Memory that a driver shares with its device.
//!
//! A `pci` grant with `dma = "64KiB"` has that much, and [`Device::dma`](crate::services::pci::Device::dma)
//! opens it. The device may change the memory at any moment, so a [`DmaBuffer`] is read and written by
//! copying. `docs/dma.md` shows a whole driver.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::fmt;
use core::ops::Range;
use core::ptr::NonNull;

use pawl_abi::GrantKind;
use pawl_abi::syscall::PAGE_SIZE;

use crate::capability::Capability;
use crate::device::Register;
use crate::memory::Pages;
use crate::sync::Mutex;
use crate::{Error, Result, arch};

/// Buffers do not share a cache line.
const MIN_ALIGNMENT: usize = 64;

/// An address as a device must be given it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BusAddress(u64);

impl BusAddress {
    /// The number to write to the device.
    pub const fn get(self) -> u64 {
        self.0
    }
}

impl fmt::Display for BusAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#x}", self.0)
    }
}

/// The DMA memory of one device, from which buffers are allocated.
#[derive(Clone, Debug)]
pub struct Dma(Arc<Pool>);

#[derive(Debug)]
struct Pool {
    pages: Pages,
    address: u64,
    is_confined: bool,
    /// The offsets of the buffers, in ascending order.
    taken: Mutex<Vec<Range<usize>>>,
}

impl Dma {
    pub(crate) fn open(grant: &str, address: u64, is_confined: bool) -> Result<Self> {
        /// Opening the same memory again must not hand out the same buffers.
        static OPEN: Mutex<Vec<Dma>> = Mutex::new(Vec::new());
        let mut open = OPEN.lock();
        if let Some(known) = open.iter().find(|known| known.0.address == address) {
            return Ok(known.clone());
        }
        let pages = Pages::map(&Capability::grant(GrantKind::Dma, grant)?, true)?;
        let pool = Pool { pages, address, is_confined, taken: Mutex::new(Vec::new()) };
        Ok(open.push_mut(Self(Arc::new(pool))).clone())
    }

    /// A zeroed buffer that is contiguous on the bus. Its alignment is the power of two at or above
    /// `size`, but at least 64 bytes and at most a page.
    ///
    /// # Errors
    /// `QuotaExceeded` if the grant's memory has no room for it, and `InvalidArgument` if `size` is 0.
    pub fn allocate(&self, size: usize) -> Result<DmaBuffer> {
        if size == 0 {
            return Err(Error::InvalidArgument);
        }
        let range = reserve(&mut self.0.taken.lock(), self.0.pages.size, size);
        let buffer = DmaBuffer { pool: self.0.clone(), range: range.ok_or(Error::QuotaExceeded)? };
        const ZEROS: [u8; 512] = [0; _];
        for offset in (0..size).step_by(ZEROS.len()) {
            buffer.write(offset, &ZEROS[..ZEROS.len().min(size - offset)]);
        }
        Ok(buffer)
    }

    /// Whether an IOMMU keeps the device to this memory.
    pub fn is_confined(&self) -> bool {
        self.0.is_confined
    }
}

/// Takes the first gap that has room.
fn reserve(taken: &mut Vec<Range<usize>>, capacity: usize, size: usize) -> Option<Range<usize>> {
    let alignment = size.clamp(MIN_ALIGNMENT, PAGE_SIZE).next_power_of_two();
    let starts =
        [0].into_iter().chain(taken.iter().map(|below| below.end.next_multiple_of(alignment)));
    let limits = taken.iter().map(|above| above.start).chain([capacity]);
    let (position, (start, _)) = starts
        .zip(limits)
        .enumerate()
        .find(|&(_, (start, limit))| size <= limit.saturating_sub(start))?;
    taken.insert(position, start..start + size);
    Some(start..start + size)
}

/// Bytes that a device can read and write.
///
/// Each access is ordered with those to the device's [`Registers`](crate::device::Registers), and with
/// those to other buffers. An access outside the buffer panics. Dropping a buffer that the device still
/// uses is safe, though the device may then spoil the next buffer in its place.
#[derive(Debug)]
pub struct DmaBuffer {
    pool: Arc<Pool>,
    range: Range<usize>,
}

impl DmaBuffer {
    /// Where the device finds its first byte.
    pub fn bus_address(&self) -> BusAddress {
        BusAddress(self.pool.address + self.range.start as u64)
    }

    /// The size in bytes.
    pub fn size(&self) -> usize {
        self.range.len()
    }

    /// Fills `bytes` from `offset` on.
    #[track_caller]
    pub fn read(&self, offset: usize, bytes: &mut [u8]) {
        let at = self.locate(offset, bytes.len());
        ordered(|| self.pool.pages.read(at, bytes));
    }

    /// Copies `bytes` to `offset`.
    #[track_caller]
    pub fn write(&self, offset: usize, bytes: &[u8]) {
        let at = self.locate(offset, bytes.len());
        ordered(|| self.pool.pages.write(at, bytes));
    }

    /// Reads an integer in one access, as a descriptor's field needs. `offset` must be a multiple of its size.
    #[track_caller]
    pub fn load<T: Register>(&self, offset: usize) -> T {
        let field = self.field::<T>(offset);
        // SAFETY: the field is mapped and aligned, and any bits are a valid integer.
        ordered(|| unsafe { field.read_volatile() })
    }

    /// The opposite of [`load`](Self::load).
    #[track_caller]
    pub fn store<T: Register>(&self, offset: usize, value: T) {
        let field = self.field::<T>(offset);
        // SAFETY: the field is mapped and aligned, and holds no Rust value.
        ordered(|| unsafe { field.write_volatile(value) });
    }

    /// Its first byte, for a crate that accesses the memory itself.
    pub fn as_ptr(&self) -> NonNull<u8> {
        // SAFETY: the buffer lies within the mapping.
        unsafe { self.pool.pages.start.add(self.range.start) }
    }

    #[track_caller]
    fn locate(&self, offset: usize, length: usize) -> usize {
        let size = self.size();
        assert!(
            offset <= size && length <= size - offset,
            "{length} bytes at offset {offset:#x} do not fit in a DMA buffer of {size:#x} bytes"
        );
        self.range.start + offset
    }

    #[track_caller]
    fn field<T>(&self, offset: usize) -> NonNull<T> {
        assert!(offset.is_multiple_of(size_of::<T>()), "offset {offset:#x} is not aligned");
        self.locate(offset, size_of::<T>());
        // SAFETY: the field lies within the buffer.
        unsafe { self.as_ptr().add(offset).cast() }
    }
}

impl Drop for DmaBuffer {
    fn drop(&mut self) {
        self.pool.taken.lock().retain(|range| *range != self.range);
    }
}

/// Orders all earlier accesses to memory and to registers before all later ones, as a device sees
/// them. Only a driver that uses [`DmaBuffer::as_ptr`] needs it.
#[inline]
pub fn barrier() {
    arch::device_barrier();
}

#[inline]
fn ordered<R>(access: impl FnOnce() -> R) -> R {
    barrier();
    let result = access();
    barrier();
    result
}

#[test]
fn buffers_are_aligned_and_reuse_gaps() {
    let mut taken = Vec::new();
    let mut take = |size| reserve(&mut taken, 3 * PAGE_SIZE, size).map(|range| range.start);
    let starts = [1, 100, 5000, 64, 4096, 2048, usize::MAX].map(&mut take);
    assert_eq!(starts, [Some(0), Some(128), Some(4096), Some(64), None, Some(2048), None]);
    assert!(taken.is_sorted_by(|low, high| low.end <= high.start));
}
