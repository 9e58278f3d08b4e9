//! System registers (ARM D19).

macro_rules! read_sysreg {
    ($name:literal) => {{
        let value: u64;
        // SAFETY: reading it has no effect.
        unsafe {
            core::arch::asm!(
                concat!("mrs {}, ", $name), out(reg) value, options(nomem, nostack, preserves_flags)
            )
        };
        value
    }};
}

/// Writes a register, and then runs any further instructions. It is a compiler fence.
macro_rules! write_sysreg {
    ($name:literal, $value:expr $(, $then:literal)*) => {{
        let value: u64 = $value;
        core::arch::asm!(
            concat!("msr ", $name, ", {}"), $($then,)* in(reg) value, options(nostack, preserves_flags)
        )
    }};
}

/// The four bits of an ID register that say how far a feature is implemented.
pub fn feature(register: u64, lowest_bit: u32) -> u64 {
    register >> lowest_bit & 0xf
}
