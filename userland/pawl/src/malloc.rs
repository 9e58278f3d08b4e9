//! C's allocation functions (C17, 7.22.3), over the program's heap.
//!
//! `free` is not told a block's layout, so that is stored just below the address that C gets.

#![cfg_attr(not(pawl_guest), allow(dead_code, reason = "a host has a C library of its own"))]

use alloc::alloc::{self as heap, Layout};
use core::ffi::c_void;
use core::ptr::null_mut;

/// That of `max_align_t`.
const ALIGNMENT: usize = 16;
const _: () = assert!(size_of::<Layout>() <= ALIGNMENT);

/// The layout of `size` bytes behind a header, which takes one unit of the alignment.
fn with_header(size: usize, alignment: usize) -> Option<Layout> {
    Layout::from_size_align(size.checked_add(alignment)?, alignment).ok()
}

/// Writes the header, and returns the address behind it.
///
/// # Safety
/// `block` is null, or a block with this layout from [`with_header`].
unsafe fn hand_out(block: *mut u8, layout: Layout) -> *mut c_void {
    if block.is_null() {
        return null_mut();
    }
    // SAFETY: the header has room for a layout, and ends on a boundary that suits one.
    unsafe {
        let contents = block.add(layout.align());
        contents.cast::<Layout>().sub(1).write(layout);
        contents.cast()
    }
}

/// # Safety
/// `contents` came from [`hand_out`], and has not been freed.
unsafe fn take_back(contents: *mut c_void) -> (*mut u8, Layout) {
    // SAFETY: the caller's promise.
    unsafe {
        let layout = contents.cast::<Layout>().sub(1).read();
        (contents.cast::<u8>().sub(layout.align()), layout)
    }
}

#[cfg_attr(pawl_guest, unsafe(no_mangle))]
extern "C" fn aligned_alloc(alignment: usize, size: usize) -> *mut c_void {
    let layout =
        with_header(size, alignment.max(ALIGNMENT)).filter(|_| alignment.is_power_of_two());
    // SAFETY: a layout with a header is not empty.
    layout.map_or(null_mut(), |layout| unsafe { hand_out(heap::alloc(layout), layout) })
}

#[cfg_attr(pawl_guest, unsafe(no_mangle))]
extern "C" fn malloc(size: usize) -> *mut c_void {
    aligned_alloc(ALIGNMENT, size)
}

#[cfg_attr(pawl_guest, unsafe(no_mangle))]
extern "C" fn calloc(count: usize, size: usize) -> *mut c_void {
    let layout = count.checked_mul(size).and_then(|size| with_header(size, ALIGNMENT));
    // SAFETY: a layout with a header is not empty.
    layout.map_or(null_mut(), |layout| unsafe { hand_out(heap::alloc_zeroed(layout), layout) })
}

/// # Safety
/// `contents` is null, or a live block from these functions.
#[cfg_attr(pawl_guest, unsafe(no_mangle))]
unsafe extern "C" fn realloc(contents: *mut c_void, size: usize) -> *mut c_void {
    if contents.is_null() {
        return malloc(size);
    }
    // SAFETY: the caller's promise. The new size is valid for the block's alignment.
    unsafe {
        let (block, old) = take_back(contents);
        with_header(size, old.align())
            .map_or(null_mut(), |new| hand_out(heap::realloc(block, old, new.size()), new))
    }
}

/// # Safety
/// As for [`realloc`].
#[cfg_attr(pawl_guest, unsafe(no_mangle))]
unsafe extern "C" fn free(contents: *mut c_void) {
    if !contents.is_null() {
        // SAFETY: the caller's promise.
        unsafe {
            let (block, layout) = take_back(contents);
            heap::dealloc(block, layout);
        }
    }
}

#[test]
fn blocks_are_aligned_keep_their_contents_and_fail_with_null() {
    assert!(malloc(usize::MAX).is_null());
    assert!(calloc(usize::MAX / 2 + 2, 2).is_null());
    assert!(aligned_alloc(3, 8).is_null());
    // SAFETY: each block is used within its size, and freed once.
    unsafe {
        for (block, alignment) in [
            (malloc(8), 16),
            (aligned_alloc(1, 8), 16),
            (aligned_alloc(4096, 8), 4096),
            (realloc(null_mut(), 8), 16),
        ] {
            assert!(block.addr().is_multiple_of(alignment));
            block.cast::<u64>().write(0x0123_4567_89ab_cdef);
            assert!(realloc(block, usize::MAX).is_null());
            let grown = realloc(block, 1 << 20);
            assert_eq!(grown.cast::<u64>().read(), 0x0123_4567_89ab_cdef);
            free(grown);
        }
        let (zeros, empty) = (calloc(5, 7), malloc(0));
        assert_eq!(zeros.cast::<[u8; 35]>().read(), [0; 35]);
        assert!(!empty.is_null());
        [zeros, empty, null_mut()].into_iter().for_each(|block| free(block));
    }
}
