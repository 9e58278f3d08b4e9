//! The back end of the `getrandom` crate, which xtask selects with `getrandom_backend="custom"`.

use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::SeqCst;

use getrandom::Error;

use crate::arch;

/// # Safety
/// `start` must be valid for writing `length` bytes, which need not be initialized.
#[unsafe(no_mangle)]
unsafe extern "Rust" fn __getrandom_v03_custom(start: *mut u8, length: usize) -> Result<(), Error> {
    for offset in (0..length).step_by(size_of::<u64>()) {
        let bytes = arch::entropy().map_err(report)?.to_ne_bytes();
        // SAFETY: the copy ends within the caller's bytes.
        unsafe { start.add(offset).copy_from(bytes.as_ptr(), bytes.len().min(length - offset)) };
    }
    Ok(())
}

/// The crate's error has no room for a cause, so the first one goes to the log.
#[cold]
fn report(cause: &str) -> Error {
    static IS_REPORTED: AtomicBool = AtomicBool::new(false);
    if !IS_REPORTED.swap(true, SeqCst) {
        log::error!("`getrandom` has no source of entropy: {cause}");
    }
    Error::UNSUPPORTED
}
