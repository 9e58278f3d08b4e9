//! A CPU's registers, for the report of a panic.

use core::arch::asm;
use core::fmt;

use crate::base::VirtAddr;

const TEMPORARIES: [&str; 15] =
    ["a0", "a1", "a2", "a3", "a4", "a5", "a6", "a7", "t1", "t2", "t0", "t3", "t4", "t5", "t6"];
const SAVED: [&str; 12] =
    ["s0", "s1", "s2", "s3", "s4", "s5", "s6", "s7", "s8", "s9", "s10", "s11"];

/// The registers at an exception, as `entry.s` saves them.
#[derive(Default)]
#[repr(C, align(16))]
pub struct Registers {
    temporaries: [u64; TEMPORARIES.len()],
    ra: u64,
    gp: u64,
    tp: u64,
    sp: u64,
    pub(super) pc: u64,
    pub(super) status: u64,
    saved: [u64; SAVED.len()],
}

impl Registers {
    /// The caller's registers.
    #[inline(always)]
    pub fn capture() -> Self {
        let mut registers = Self::default();
        // SAFETY: it writes only the fields.
        unsafe {
            asm!(
                ".set place, 0",
                ".irp r, a0,a1,a2,a3,a4,a5,a6,a7,t1,t2,t0,t3,t4,t5,t6,ra,gp,tp,sp,x0,x0,s0,s1,s2,s3,s4,s5,s6,s7,s8,s9,s10,s11",
                "sd \\r, place({})",
                ".set place, place + 8",
                ".endr",
                in(reg) &raw mut registers,
                options(nostack),
            );
        }
        let pc = super::cpu::program_counter() as u64;
        Self { pc, status: read_csr!("sstatus") as u64, ..registers }
    }

    /// The stack pointer.
    pub fn stack_pointer(&self) -> VirtAddr {
        VirtAddr::new(self.sp as usize)
    }

    /// The address of the instruction.
    pub fn program_counter(&self) -> VirtAddr {
        VirtAddr::new(self.pc as usize)
    }

    /// Where the function returns to if it has set up no frame, in which case the backtrace lacks that.
    pub fn frameless_caller(&self, _read: impl Fn(usize) -> Option<usize>) -> Option<usize> {
        Some(self.ra as usize)
    }

    /// The address of the instruction, and then the return address of each frame. It reads memory only
    /// through `read`. A frame pointer points just above its caller's and the return address.
    pub fn backtrace(&self, read: impl Fn(usize) -> Option<usize>) -> impl Iterator<Item = usize> {
        crate::arch::walk_frames(self.pc as usize, self.saved[0] as usize, 16, read)
    }
}

impl fmt::Display for Registers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { pc, sp, ra, status, gp, .. } = *self;
        let special = [("pc", pc), ("sp", sp), ("ra", ra), ("sts", status), ("gp", gp)];
        let general = TEMPORARIES.into_iter().zip(self.temporaries);
        let registers = special.into_iter().chain(general).chain(SAVED.into_iter().zip(self.saved));
        crate::arch::write_registers(f, registers)
    }
}
