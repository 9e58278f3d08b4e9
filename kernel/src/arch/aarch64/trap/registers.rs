//! A CPU's registers, for the report of a panic.

use core::arch::asm;
use core::fmt;

use crate::base::VirtAddr;

const NAMES: &str = "x0 x1 x2 x3 x4 x5 x6 x7 x8 x9 x10 x11 x12 x13 x14 x15 x16 x17 x18 x19 x20 x21 x22 \
    x23 x24 x25 x26 x27 x28 fp lr";
/// A fault in the kernel overwrites these.
const LOST: [&str; 2] = ["x16", "x17"];
const FRAME_POINTER: usize = 29;
const LINK: usize = 30;

/// The registers at an exception, as `entry.s` saves them.
#[repr(C, align(16))]
pub struct Registers {
    general: [u64; 31],
    sp: u64,
    pub(super) pc: u64,
    status: u64,
    /// The thread, in its frame for traps from user mode.
    pub(super) current: u64,
}

impl Registers {
    /// The caller's registers.
    #[inline(always)]
    pub fn capture() -> Self {
        let mut general = [0; 31];
        let sp;
        // SAFETY: it writes only the array.
        unsafe {
            asm!(
                ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30",
                "str x\\n, [{}, 8 * \\n]",
                ".endr",
                "mov {}, sp",
                in(reg) &raw mut general,
                lateout(reg) sp,
                options(nostack),
            );
        }
        let pc = super::cpu::program_counter() as u64;
        Self { general, sp, pc, status: read_sysreg!("daif"), current: 0 }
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
        Some(self.general[LINK] as usize)
    }

    /// The address of the instruction, and then the return address of each frame. It reads memory only
    /// through `read`. A frame pointer points to its caller's, which the return address follows.
    pub fn backtrace(&self, read: impl Fn(usize) -> Option<usize>) -> impl Iterator<Item = usize> {
        crate::arch::walk_frames(self.pc as usize, self.general[FRAME_POINTER] as usize, 0, read)
    }
}

impl fmt::Display for Registers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let special = [("pc", self.pc), ("sp", self.sp), ("sts", self.status)];
        let general = NAMES.split(' ').zip(self.general).filter(|(name, _)| !LOST.contains(name));
        crate::arch::write_registers(f, special.into_iter().chain(general))
    }
}
