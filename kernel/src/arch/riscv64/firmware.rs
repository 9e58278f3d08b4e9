//! Calls to the SBI firmware in machine mode.

use core::arch::asm;

use pawl_devicetree::Cpu;

use crate::arch::paging;

const LEGACY_PUT_CHARACTER: u64 = 1;
const TIMER: u64 = u32::from_be_bytes(*b"TIME") as u64;
const IPI: u64 = u32::from_be_bytes(*b"\0sPI") as u64;
const HART_STATE: u64 = u32::from_be_bytes(*b"\0HSM") as u64;
const SYSTEM_RESET: u64 = u32::from_be_bytes(*b"SRST") as u64;

/// Calls the first function of an extension, and returns whether it has succeeded (SBI 3).
fn call(extension: u64, arguments: [u64; 3]) -> bool {
    let error: u64;
    // SAFETY: none of the functions above writes memory. The fence lets another hart see all that was
    // written before the firmware's write to a device wakes it.
    unsafe {
        asm!(
            "fence rw, ow", "ecall",
            inlateout("a0") arguments[0] => error, inlateout("a1") arguments[1] => _,
            in("a2") arguments[2], in("a6") 0, in("a7") extension, options(nostack),
        );
    }
    error == 0
}

/// Prints a byte on a board whose tree names no console that the kernel knows.
pub fn write_byte(byte: u8) {
    call(LEGACY_PUT_CHARACTER, [byte.into(), 0, 0]);
}

pub(super) fn set_timer(ticks: u64) -> bool {
    call(TIMER, [ticks, 0, 0])
}

pub(super) fn interrupt_hart(hart: u64) {
    call(IPI, [1, hart, 0]);
}

/// Has a hart run the kernel's entry code.
pub fn start_cpu(hart: &Cpu) -> Result<(), &'static str> {
    super::plic::context_of(hart).ok_or("the PLIC has no context for it")?;
    let is_starting = call(HART_STATE, [hart.id, paging::kernel_image().start, 0]);
    is_starting.then_some(()).ok_or("the firmware does not start it")
}

/// Asks the firmware to switch the board off, and returns whether it can.
pub fn power_off() -> bool {
    call(SYSTEM_RESET, [0; 3])
}

/// Asks the firmware to reset the board, and returns whether it can.
pub fn reboot() -> bool {
    const COLD_REBOOT: u64 = 1;
    call(SYSTEM_RESET, [COLD_REBOOT, 0, 0])
}
