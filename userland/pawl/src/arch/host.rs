//! The stand-in on a host, whose kernel would misread Pawl's system calls.

const NOT_PAWL: &str = "this code needs the Pawl kernel: run it with `cargo xtask run`";

pub(crate) unsafe fn syscall<const N: usize>(_number: u64, _slots: &mut [u64; N]) -> u64 {
    panic!("{NOT_PAWL}")
}

pub(crate) fn stack_pointer() -> usize {
    panic!("{NOT_PAWL}")
}

/// Orders accesses to memory and to devices.
#[inline(always)]
pub(crate) fn device_barrier() {
    core::sync::atomic::fence(core::sync::atomic::Ordering::SeqCst);
}
