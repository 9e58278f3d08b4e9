//! x86-64, and the PC.

pub mod fault;
pub mod fpu;

use core::arch::{asm, naked_asm};

use pawl::device::{Interrupt, Ports};
use pawl::sys::abi::syscall::Call;
use pawl::{Gsi, Result};

/// Addresses in the kernel's half, and one that is in neither half.
pub const FORBIDDEN_ADDRESSES: [u64; 4] =
    [0xffff_ffff_8020_0000, 0xffff_8000_0010_0000, 0xffff_ffff_ffff_f000, 1 << 47];

/// The bits in an address of user space.
pub const ADDRESS_BITS: u32 = 47;

/// The start of 16 MiB of device memory that no test's device uses.
pub const UNUSED_DEVICE_MEMORY: u64 = 0xe000_0000;

/// Whether the [`IntervalTimer`]'s line stays masked until it is acknowledged, unless its grant says otherwise.
pub const IS_TIMER_LEVEL_TRIGGERED: bool = false;

/// The line that the [`IntervalTimer`] raises.
pub const INTERVAL_TIMER_GSI: Gsi = Gsi(2);

/// The time-stamp counter, which counts instructions under icount. Memory accesses stay on their
/// side of it.
#[inline(always)]
pub fn timestamp() -> u64 {
    let stamp;
    // SAFETY: it only reads the counter.
    unsafe { asm!("rdtsc", "shl rdx, 32", "or rax, rdx", out("rax") stamp, out("rdx") _) };
    stamp
}

/// One step of a loop that waits for another CPU, to which QEMU then passes the turn.
#[inline(always)]
pub fn relax() {
    core::hint::spin_loop();
}

/// Whether the registers that a system call loses come back with nothing of the kernel's in them.
pub fn lost_registers_are_clean() -> bool {
    let (rcx, r11, place, flags): (u64, u64, u64, u64);
    // SAFETY: the call only yields, and changes no other register.
    unsafe {
        asm!(
            "syscall", "2:", "lea rdx, [rip + 2b]", "pushfq", "pop rsi",
            inout("rax") Call::Yield as u64 => _,
            out("rcx") rcx, out("r11") r11, out("rdx") place, out("rsi") flags,
        );
    }
    (rcx, r11) == (place, flags)
}

/// A thread that needs no stack: it sleeps until `deadline`, and ends.
#[unsafe(naked)]
pub extern "C" fn stackless_thread(deadline: u64) -> ! {
    naked_asm!(
        "mov eax, {sleep}",
        "syscall",
        "xor edi, edi",
        "mov eax, {exit}",
        "syscall",
        "ud2",
        sleep = const Call::SleepUntil as u32,
        exit = const Call::ThreadExit as u32,
    )
}

/// Channel 0 of the 8254 timer, whose ports and line are granted as `timer`.
pub struct IntervalTimer(Ports);

impl IntervalTimer {
    /// The timer and its line.
    pub fn open() -> Result<(Self, Interrupt)> {
        Ok((Self(Ports::open("timer")?), Interrupt::open("timer")?))
    }

    /// Lowers the line, has it rise in 5 µs, and calls `once_low`. Returns a timestamp before the rise.
    #[inline(always)]
    pub fn arm(&self, once_low: impl FnOnce()) -> Result<u64> {
        const CHANNEL: u16 = 0;
        const MODE: u16 = 3;
        const ONE_SHOT_WITH_LOW_BYTE: u8 = 0x10;
        let began = timestamp();
        self.0.write(MODE, ONE_SHOT_WITH_LOW_BYTE)?;
        self.0.write(CHANNEL, 6u8)?;
        once_low();
        Ok(began)
    }
}
