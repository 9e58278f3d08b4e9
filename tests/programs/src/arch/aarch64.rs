//! AArch64, on QEMU's `virt`.

use core::arch::{asm, naked_asm};

use pawl::Gsi;
use pawl::sys::abi::syscall::Call;

/// The start of 16 MiB of device memory that no test's device uses.
pub const UNUSED_DEVICE_MEMORY: u64 = 0x3000_0000;
/// The line that the interval timer raises.
pub const INTERVAL_TIMER_GSI: Gsi = Gsi(34);
/// Writes to a PL031: they mask its interrupt and set both its time and its alarm to 0, and then unmask it.
pub(super) const QUIET_ALARM: [(usize, u32); 3] = [(0x10, 0), (0x08, 0), (0x04, 0)];
pub(super) const RING_ALARM: (usize, u32) = (0x10, 1);

/// A counter of instructions under icount. Memory accesses stay on their side of it.
#[inline(always)]
pub fn timestamp() -> u64 {
    let stamp;
    // SAFETY: it only reads the counter.
    unsafe { asm!("mrs {}, pmccntr_el0", out(reg) stamp) };
    stamp
}

/// One step of a loop that waits for another CPU, to which QEMU then passes the turn.
#[inline(always)]
pub fn relax() {
    // SAFETY: it is only a hint.
    unsafe { asm!("yield") };
}

/// Whether the registers that a system call loses come back with nothing of the kernel's in them.
pub fn lost_registers_are_clean() -> bool {
    let mut lost = u64::MAX;
    // SAFETY: the call only yields, and the runtime keeps nothing in that register.
    unsafe {
        asm!(
            "msr tpidr_el0, x11", "svc 0", "mrs x11, tpidr_el0",
            inout("x10") Call::Yield as u64 => _, inout("x11") lost,
        );
    }
    lost == 0
}

/// A thread that needs no stack: it sleeps until `deadline`, and ends.
#[unsafe(naked)]
pub extern "C" fn stackless_thread(deadline: u64) -> ! {
    naked_asm!(
        "mov x10, {sleep}", "svc 0", "mov x0, 0", "mov x10, {exit}", "svc 0", "udf 0",
        sleep = const Call::SleepUntil as u32,
        exit = const Call::ThreadExit as u32,
    )
}

/// Instructions that end the process that runs them.
pub mod fault {
    use super::asm;
    use crate::arch::FORBIDDEN_ADDRESSES;

    /// The machine code of a function that only returns.
    pub const RETURN: [u32; 1] = [0xd65f_03c0];

    /// Runs the faulting instruction of this name. Returns if there is none, or if it did not fault.
    pub fn provoke(name: &str) {
        // SAFETY: each traps before it has any effect, and the process ends there.
        unsafe {
            match name {
                "halt" => asm!("wfi"),
                "mask-interrupts" => asm!("msr daifset, 2"),
                "control-register" => asm!("mrs {}, ttbr0_el1", out(reg) _),
                // This is `pacga x0, x0, x0`, which only EL2 can forbid. It comes first in case that has.
                "undefined" => asm!(".inst 0x9ac03000", "udf 0", out("x0") _),
                "breakpoint" => asm!("brk 0"),
                // The kernel must trust neither register, in a system call or in a fault.
                "kernel-stack" => asm!(
                    "mov sp, x1", "msr tpidr_el0, x1", "svc 0", "str x0, [sp, -8]",
                    in("x1") FORBIDDEN_ADDRESSES[0], in("x10") 0, options(noreturn),
                ),
                _ => {}
            }
        }
    }

    /// Reads from `address`, out of the compiler's sight.
    pub fn read(address: u64) {
        // SAFETY: a read changes nothing.
        unsafe { asm!("ldr {0}, [{0}]", inout(reg) address => _) }
    }

    /// Writes to `address`.
    ///
    /// # Safety
    /// The address must not be writable.
    pub unsafe fn write(address: u64) {
        // SAFETY: the caller's promise.
        unsafe { asm!("strb wzr, [{}]", in(reg) address) }
    }

    /// Calls `address`.
    ///
    /// # Safety
    /// The address must hold [`RETURN`], or not be executable.
    pub unsafe fn call(address: u64) {
        // SAFETY: the caller's promise.
        unsafe { asm!("blr {}", in(reg) address, clobber_abi("C")) }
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
        &[("neon", neon)]
    }

    /// Whether the control register is as after a reset.
    pub fn has_default_modes() -> bool {
        let control: u64;
        // SAFETY: it only reads a register.
        unsafe { asm!(".arch_extension fp", "mrs {}, fpcr", out(reg) control) };
        control == 0
    }

    fn neon(state: &mut State, rounding: u32, rounds: u64) {
        // SAFETY: it touches only `state`, and leaves the mode as it was.
        unsafe {
            asm!(
                ".arch_extension fp", ".arch_extension simd",
                ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31", "ldr q\\n, [x0, 16 * \\n]", ".endr",
                "msr fpcr, x1",
                "2:",
                ".irp n, 1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31", "fadd v\\n\\().4s, v\\n\\().4s, v0.4s", ".endr",
                "subs x2, x2, 1", "b.ne 2b",
                ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31", "str q\\n, [x0, 16 * \\n]", ".endr",
                "msr fpcr, xzr",
                in("x0") state, in("x1") u64::from(rounding) << 22, in("x2") rounds, clobber_abi("C"),
            );
        }
    }
}
