//! Calls to the firmware's Power State Coordination Interface (PSCI 0.2).

use core::arch::asm;
use core::sync::atomic::Ordering::SeqCst;

use pawl_devicetree::{Conduit, Cpu};

use super::{board, gic, mmu};
use crate::arch::paging::KERNEL_ROOT;

const CPU_ON: u64 = 0xc400_0003;
const SYSTEM_OFF: u64 = 0x8400_0008;
const SYSTEM_RESET: u64 = 0x8400_0009;

/// Returns whether the function has succeeded, or `None` without such firmware.
fn call(function: u64, arguments: [u64; 3]) -> Option<bool> {
    let status: u64;
    macro_rules! through {
        ($instruction:literal) => {
            // SAFETY: no function above writes memory. The barrier lets a new CPU see all that was
            // written before.
            unsafe {
                asm!(
                    "dsb sy", $instruction, inlateout("x0") function => status, in("x1") arguments[0],
                    in("x2") arguments[1], in("x3") arguments[2], clobber_abi("C"), options(nostack),
                )
            }
        };
    }
    match board::try_get()?.cpus.psci? {
        Conduit::Hvc => through!("hvc 0"),
        // This is `smc 0`, which the assembler takes only for a CPU that is known to have EL3.
        Conduit::Smc => through!(".inst 0xd4000003"),
    }
    Some(status as u32 == 0)
}

/// PSCI has no console, so a board whose tree names none that the kernel knows stays silent.
pub fn write_byte(_byte: u8) {}

/// Has a CPU run the kernel's entry code.
pub fn start_cpu(cpu: &Cpu) -> Result<(), &'static str> {
    unsafe extern "C" {
        safe static secondary_entry: u8;
    }
    gic::private_registers(cpu.id).ok_or("the GIC has no redistributor for it")?;
    let entry = mmu::physical((&raw const secondary_entry).addr());
    let is_starting = call(CPU_ON, [cpu.id, entry, KERNEL_ROOT.load(SeqCst)]);
    let is_starting = is_starting.ok_or("the device tree describes no PSCI")?;
    is_starting.then_some(()).ok_or("the firmware does not start it")
}

/// Asks the firmware to switch the board off, and returns whether it can.
pub fn power_off() -> bool {
    call(SYSTEM_OFF, [0; 3]).unwrap_or(false)
}

/// Asks the firmware to reset the board, and returns whether it can.
pub fn reboot() -> bool {
    call(SYSTEM_RESET, [0; 3]).unwrap_or(false)
}
