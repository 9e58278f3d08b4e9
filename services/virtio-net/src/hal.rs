//! Gives `virtio-drivers` its DMA memory.

use core::ptr::NonNull;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::SeqCst;

use pawl::Result;
use pawl::dma::{Dma, DmaBuffer};
use pawl::sync::Mutex;
use virtio_drivers::{BufferDirection, Hal, PAGE_SIZE, PhysAddr};

// The crate's interface has no place for state.
static MEMORY: Mutex<Option<Dma>> = Mutex::new(None);
/// What must be added to an address of the DMA memory to get its bus address.
static TO_BUS: AtomicU64 = AtomicU64::new(0);

/// All buffers that the crate is given must lie in the memory from [`Memory::install`].
pub struct Memory;

impl Memory {
    /// Allocates `size` bytes for the caller's buffers, and leaves the rest of `dma` to the crate.
    pub fn install(dma: Dma, size: usize) -> Result<DmaBuffer> {
        let buffer = dma.allocate(size)?;
        TO_BUS.store(
            buffer.bus_address().get().wrapping_sub(buffer.as_ptr().addr().get() as u64),
            SeqCst,
        );
        *MEMORY.lock() = Some(dma);
        Ok(buffer)
    }
}

// SAFETY: an allocation of whole pages is zeroed, aligned to a page, and never freed.
unsafe impl Hal for Memory {
    fn dma_alloc(pages: usize, _: BufferDirection) -> (PhysAddr, NonNull<u8>) {
        match MEMORY.lock().as_ref().map(|dma| dma.allocate(pages * PAGE_SIZE)) {
            Some(Ok(buffer)) => {
                let buffer = core::mem::ManuallyDrop::new(buffer);
                (buffer.bus_address().get(), buffer.as_ptr())
            }
            // The crate takes address 0 for a failure.
            _ => (0, NonNull::dangling()),
        }
    }

    /// The queues last as long as the process.
    unsafe fn dma_dealloc(_: PhysAddr, _: NonNull<u8>, _: usize) -> i32 {
        0
    }

    unsafe fn mmio_phys_to_virt(_: PhysAddr, _: usize) -> NonNull<u8> {
        unreachable!("only the crate's own PCI transport maps registers")
    }

    #[inline]
    unsafe fn share(buffer: NonNull<[u8]>, _: BufferDirection) -> PhysAddr {
        (buffer.addr().get() as u64).wrapping_add(TO_BUS.load(SeqCst))
    }

    #[inline]
    unsafe fn unshare(_: PhysAddr, _: NonNull<[u8]>, _: BufferDirection) {}
}
