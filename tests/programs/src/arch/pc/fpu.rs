//! Work that keeps its whole state in the x87, SSE and AVX registers, so that the result changes if
//! a context switch loses any of it.

use core::arch::asm;
use core::arch::x86_64::__cpuid;

/// Sixteen vector registers of eight lanes.
pub type State = [[f32; 8]; 16];

/// A way to compute: its name, and a function of the state, a rounding mode below 4 and a number
/// of rounds.
pub type Unit = (&'static str, fn(&mut State, u32, u64));

const DEFAULT_X87_CONTROL: u16 = 0x037f;
const DEFAULT_MXCSR: u32 = 0x1f80;

/// The units that this CPU has, and that the kernel has switched on.
pub fn units() -> &'static [Unit] {
    const OSXSAVE_AND_AVX: u32 = 0b11 << 27;
    #[allow(unused_unsafe, reason = "`__cpuid` is safe only in newer compilers")]
    // SAFETY: every x86-64 CPU has this leaf.
    let has_avx = unsafe { __cpuid(1) }.ecx & OSXSAVE_AND_AVX == OSXSAVE_AND_AVX;
    const UNITS: &[Unit] = &[("x87", x87), ("sse", sse), ("avx", avx)];
    &UNITS[..2 + usize::from(has_avx)]
}

/// Whether the control registers are as after a reset.
pub fn has_default_modes() -> bool {
    let (mut control, mut mxcsr) = (0u16, 0u32);
    // SAFETY: it writes only the two variables.
    unsafe {
        asm!("fnstcw [{}]", "stmxcsr [{}]", in(reg) &raw mut control, in(reg) &raw mut mxcsr)
    };
    const EXCEPTION_FLAGS: u32 = 0x3f;
    (control, mxcsr & !EXCEPTION_FLAGS) == (DEFAULT_X87_CONTROL, DEFAULT_MXCSR)
}

fn x87(state: &mut State, rounding: u32, rounds: u64) {
    // Single precision makes the rounding mode show in the results.
    let controls = [0x007f | (rounding as u16) << 10, DEFAULT_X87_CONTROL];
    // SAFETY: it touches only `state`, and leaves the stack empty and the mode as it was.
    unsafe {
        asm!(
            "fldcw [rsi]",
            ".irp n, 0,1,2,3,4,5,6,7", "fld dword ptr [rdi + 32 * \\n]", ".endr",
            "2:",
            ".irp n, 1,2,3,4,5,6,7", "fadd st(\\n), st", ".endr",
            "dec rdx", "jnz 2b",
            ".irp n, 7,6,5,4,3,2,1,0", "fstp dword ptr [rdi + 32 * \\n]", ".endr",
            "fldcw [rsi + 2]",
            in("rdi") state, in("rsi") &controls, in("rdx") rounds, clobber_abi("C"),
        );
    }
}

/// Defines a function that adds register 0 to each of the others in every round.
macro_rules! vector_unit {
    ($name:ident, $load:literal, $add:literal, $store:literal) => {
        fn $name(state: &mut State, rounding: u32, rounds: u64) {
            let controls = [DEFAULT_MXCSR | rounding << 13, DEFAULT_MXCSR];
            // SAFETY: it touches only `state`, and leaves the mode as it was.
            unsafe {
                asm!(
                    "ldmxcsr [rsi]",
                    ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15", $load, ".endr",
                    "2:",
                    ".irp n, 1,2,3,4,5,6,7,8,9,10,11,12,13,14,15", $add, ".endr",
                    "dec rdx", "jnz 2b",
                    ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15", $store, ".endr",
                    "ldmxcsr [rsi + 4]",
                    in("rdi") state, in("rsi") &controls, in("rdx") rounds, clobber_abi("C"),
                );
            }
        }
    };
}

vector_unit!(
    sse,
    "movups xmm\\n, [rdi + 32 * \\n]",
    "addps xmm\\n, xmm0",
    "movups [rdi + 32 * \\n], xmm\\n"
);
vector_unit!(
    avx,
    "vmovups ymm\\n, [rdi + 32 * \\n]",
    "vaddps ymm\\n, ymm\\n, ymm0",
    "vmovups [rdi + 32 * \\n], ymm\\n"
);
