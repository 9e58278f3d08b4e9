//! RISC-V, on QEMU's `virt`.

use core::arch::{asm, naked_asm};

use pawl::Gsi;
use pawl::sys::abi::syscall::Call;

/// The start of 16 MiB of device memory that no test's device uses.
pub const UNUSED_DEVICE_MEMORY: u64 = 0x7000_0000;
/// The line that the interval timer raises.
pub const INTERVAL_TIMER_GSI: Gsi = Gsi(11);
/// Writes to a Goldfish clock: they clear its interrupt and enable it, and then set an alarm for 1970.
pub(super) const QUIET_ALARM: [(usize, u32); 2] = [(0x1c, 1), (0x10, 1)];
pub(super) const RING_ALARM: (usize, u32) = (0x08, 0);

/// A counter of instructions under icount. Memory accesses stay on their side of it.
#[inline(always)]
pub fn timestamp() -> u64 {
    let stamp;
    // SAFETY: it only reads the counter.
    unsafe { asm!("rdinstret {}", out(reg) stamp) };
    stamp
}

/// One step of a loop that waits for another CPU, to which QEMU then passes the turn.
#[inline(always)]
pub fn relax() {
    // SAFETY: it is only a hint.
    unsafe { asm!("wfi") };
}

/// Whether the registers that a system call loses come back with nothing of the kernel's in them.
pub fn lost_registers_are_clean() -> bool {
    let mut lost = [u64::MAX; 4];
    // SAFETY: the call only yields, and changes no other register.
    unsafe {
        asm!(
            "ecall", inout("t0") Call::Yield as u64 => _,
            inout("t3") lost[0], inout("t4") lost[1], inout("t5") lost[2], inout("t6") lost[3],
        );
    }
    lost == [0; 4]
}

/// A thread that needs no stack: it sleeps until `deadline`, and ends.
#[unsafe(naked)]
pub extern "C" fn stackless_thread(deadline: u64) -> ! {
    naked_asm!(
        "li t0, {sleep}", "ecall", "li a0, 0", "li t0, {exit}", "ecall", "unimp",
        sleep = const Call::SleepUntil as u32,
        exit = const Call::ThreadExit as u32,
    )
}

/// Instructions that end the process that runs them.
pub mod fault {
    use super::asm;
    use crate::arch::FORBIDDEN_ADDRESSES;

    /// The machine code of a function that only returns.
    pub const RETURN: [u32; 1] = [0x8067];

    /// Runs the faulting instruction of this name. Returns if there is none, or if it did not fault.
    pub fn provoke(name: &str) {
        // SAFETY: each traps before it has any effect, and the process ends there.
        unsafe {
            match name {
                "halt" => asm!("sret"),
                "mask-interrupts" => asm!("csrci sstatus, 2"),
                "control-register" => asm!("csrr {}, satp", out(reg) _),
                "undefined" => asm!("unimp"),
                "breakpoint" => asm!("ebreak"),
                // The kernel must trust none of these registers, in a system call or in a fault.
                "kernel-stack" => asm!(
                    "mv sp, a1", "mv gp, a1", "mv tp, a1", "ecall", "sd a0, -8(sp)",
                    in("a1") FORBIDDEN_ADDRESSES[0], in("t0") 0, options(noreturn),
                ),
                _ => {}
            }
        }
    }

    /// Reads from `address`, out of the compiler's sight.
    pub fn read(address: u64) {
        // SAFETY: a read changes nothing.
        unsafe { asm!("ld {0}, ({0})", inout(reg) address => _) }
    }

    /// Writes to `address`.
    ///
    /// # Safety
    /// The address must not be writable.
    pub unsafe fn write(address: u64) {
        // SAFETY: the caller's promise.
        unsafe { asm!("sb zero, ({})", in(reg) address) }
    }

    /// Calls `address`.
    ///
    /// # Safety
    /// The address must hold [`RETURN`], or not be executable.
    pub unsafe fn call(address: u64) {
        // SAFETY: the caller's promise.
        unsafe { asm!("jalr {}", in(reg) address, clobber_abi("C")) }
    }
}

/// Work that keeps its whole state in the floating-point registers, so that the result changes if a
/// context switch loses any of it.
pub mod fpu {
    use super::asm;

    /// Room for 32 registers of 16 bytes.
    pub type State = [[f32; 8]; 16];

    /// A way to compute: its name, and a function of the state, a rounding mode below 4 and a number
    /// of rounds.
    pub type Unit = (&'static str, fn(&mut State, u32, u64));

    /// The units that this CPU has.
    pub fn units() -> &'static [Unit] {
        &[("f", float)]
    }

    /// Whether the rounding mode is as after a reset.
    pub fn has_default_modes() -> bool {
        let mode: u64;
        // SAFETY: it only reads a register.
        unsafe {
            asm!(".option push", ".option arch, +d", "frrm {}", ".option pop", out(reg) mode)
        };
        mode == 0
    }

    fn float(state: &mut State, rounding: u32, rounds: u64) {
        // SAFETY: it touches only `state`, and leaves the mode and the callee-saved registers as they were.
        unsafe {
            asm!(
                ".option push", ".option arch, +d",
                ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31", "fsd f\\n, 16 * \\n + 8(a0)", "flw f\\n, 16 * \\n(a0)", ".endr",
                "fsrm a1",
                "2:",
                ".irp n, 1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31", "fadd.s f\\n, f\\n, f0", ".endr",
                "addi a2, a2, -1", "bnez a2, 2b",
                ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31",
                "fsw f\\n, 16 * \\n(a0)", "fld f\\n, 16 * \\n + 8(a0)", "sd zero, 16 * \\n + 8(a0)",
                ".endr",
                "fsrm zero", ".option pop",
                in("a0") state, in("a1") rounding, inout("a2") rounds => _,
            );
        }
    }
}
