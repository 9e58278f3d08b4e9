//! A CPU's registers, for the report of a panic.

use core::arch::asm;
use core::fmt;

use crate::base::VirtAddr;

const NAMES: [&str; 15] = [
    "rax", "rbx", "rcx", "rdx", "rsi", "rdi", "rbp", "r8", "r9", "r10", "r11", "r12", "r13", "r14",
    "r15",
];
const RBP: usize = 6;

/// The registers at an exception, as `exception_entry` and the CPU push them.
#[derive(Default)]
#[repr(C)]
pub struct Registers {
    general: [u64; NAMES.len()],
    pub(super) vector: u64,
    error_code: u64,
    pub(super) rip: u64,
    pub(super) cs: u64,
    rflags: u64,
    rsp: u64,
    ss: u64,
}

impl Registers {
    /// The caller's registers.
    #[inline(always)]
    pub fn capture() -> Self {
        let mut registers = Self::default();
        // SAFETY: it writes only the array.
        unsafe {
            asm!(
                ".set place, 0",
                ".irp register, rax, rbx, rcx, rdx, rsi, rdi, rbp, r8, r9, r10, r11, r12, r13, r14, r15",
                "mov [{} + place], \\register",
                ".set place, place + 8",
                ".endr",
                in(reg) &raw mut registers.general,
                options(nostack, preserves_flags),
            );
        }
        Self {
            rip: super::super::cpu::program_counter() as u64,
            rflags: x86::bits64::rflags::read().bits(),
            rsp: x86::bits64::registers::rsp(),
            ..registers
        }
    }

    /// The stack pointer.
    pub fn stack_pointer(&self) -> VirtAddr {
        VirtAddr::new(self.rsp as usize)
    }

    /// The address of the instruction.
    pub fn program_counter(&self) -> VirtAddr {
        VirtAddr::new(self.rip as usize)
    }

    /// Where the function returns to if it has set up no frame, in which case the backtrace lacks that.
    pub fn frameless_caller(&self, read: impl Fn(usize) -> Option<usize>) -> Option<usize> {
        read(self.rsp as usize)
    }

    /// The address of the instruction, and then the return address of each frame. It reads memory only
    /// through `read`, which refuses what is not mapped.
    pub fn backtrace(&self, read: impl Fn(usize) -> Option<usize>) -> impl Iterator<Item = usize> {
        crate::arch::walk_frames(self.rip as usize, self.general[RBP] as usize, 0, read)
    }
}

impl fmt::Display for Registers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // SAFETY: reading CR3 has no effect.
        let cr3 = unsafe { x86::controlregs::cr3() };
        let special = [
            ("rip", self.rip),
            ("rsp", self.rsp),
            ("flg", self.rflags),
            ("err", self.error_code),
            ("cr3", cr3),
        ];
        let registers = special.into_iter().chain(NAMES.into_iter().zip(self.general));
        crate::arch::write_registers(f, registers)
    }
}
