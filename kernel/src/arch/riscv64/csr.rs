//! Control and status registers (Priv 4.1).

// Bits of `sstatus`.
pub const SIE: usize = 1 << 1;
pub const SPIE: usize = 1 << 5;
pub const SPP: usize = 1 << 8;
pub const VS: usize = 3 << 9;
pub const FS: usize = 3 << 13;
pub const SUM: usize = 1 << 18;
pub const MXR: usize = 1 << 19;

// Bits of `sie` and `sip`.
pub const SOFTWARE: usize = 1 << 1;
pub const TIMER: usize = 1 << 5;
pub const EXTERNAL: usize = 1 << 9;

macro_rules! read_csr {
    ($name:literal) => {{
        let value: usize;
        // SAFETY: reading it has no effect.
        unsafe { core::arch::asm!(concat!("csrr {}, ", $name), out(reg) value, options(nomem, nostack)) };
        value
    }};
}

/// Writes a register with `csrw`, or sets or clears its bits with `csrs` or `csrc`. It is a compiler
/// fence.
macro_rules! write_csr {
    ($instruction:literal, $value:expr) => {
        core::arch::asm!(concat!($instruction, ", {}"), in(reg) $value, options(nostack))
    };
}
