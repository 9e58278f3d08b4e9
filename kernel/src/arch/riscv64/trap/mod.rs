//! Sorts interrupts and exceptions into the entry points of the portable kernel.

mod registers;

use pawl_abi::info::Cause;
pub use registers::Registers;

use super::plic::Claim;
use super::{clock, cpu, csr, fpu, ipi, mmu, user};
use crate::arch::devicetree::lines;
pub use crate::arch::devicetree::lines::{VECTORS, spurious_count};
use crate::base::{Ipi, VirtAddr};
use crate::trap::{self, Interrupt};

// Values of `scause`, without the bit that marks an interrupt (Priv 4.1.8).
const TIMER: u8 = 5;
const EXTERNAL: u8 = 9;
const ILLEGAL_INSTRUCTION: u8 = 2;
const BREAKPOINT: u8 = 3;
const FETCH_PAGE_FAULT: u8 = 12;
const LOAD_PAGE_FAULT: u8 = 13;
const STORE_PAGE_FAULT: u8 = 15;

const _: () = assert!((trap::LAST_SYSTEM_CALL + 1).is_power_of_two());

core::arch::global_asm!(
    include_str!("entry.s"),
    scratch = const cpu::SCRATCH,
    interrupted = const cpu::INTERRUPTED,
    kernel_stack = const cpu::KERNEL_STACK,
    emergency_stack = const cpu::EMERGENCY_STACK,
    frame = const size_of::<Registers>(),
    counter_in_user_mode = const crate::boot::COUNTER_IN_USER_MODE as i32,
    spp = const csr::SPP,
    spie = const csr::SPIE,
    sum = const csr::SUM,
    system_calls = sym trap::SYSTEM_CALLS,
    last_system_call = const trap::LAST_SYSTEM_CALL,
    interrupt = sym interrupt,
    user_exception = sym user_exception,
    kernel_exception = sym kernel_exception,
);

extern "C" fn interrupt(cause: usize, from_user: bool) {
    let interrupt = match cause as u8 {
        TIMER => {
            clock::stop_timer();
            Interrupt::Timer
        }
        EXTERNAL => {
            let claim = Claim::new();
            let Some(vector) = lines::vector_of(claim.source) else { return lines::spurious() };
            // SAFETY: the CPU has taken an interrupt, and masked further ones.
            return unsafe {
                trap::interrupt(Interrupt::Device(vector), from_user, |irq| claim.complete(irq))
            };
        }
        _ => match ipi::take() {
            ipi::TIMER => Interrupt::Timer,
            ipi::RESCHEDULE => Interrupt::Ipi(Ipi::Reschedule),
            ipi::CALL => Interrupt::Ipi(Ipi::Call),
            ipi::KICK => return,
            ipi::STOP => return trap::nmi(),
            _ => return lines::spurious(),
        },
    };
    // SAFETY: as above.
    unsafe { trap::interrupt(interrupt, from_user, |_| ()) };
}

/// For a page fault: its address, and the right that the page lacked.
fn page_fault(cause: usize) -> Option<(VirtAddr, u64)> {
    let needed = match cause as u8 {
        FETCH_PAGE_FAULT => mmu::EXECUTABLE,
        LOAD_PAGE_FAULT => mmu::READABLE,
        STORE_PAGE_FAULT => mmu::WRITABLE,
        _ => return None,
    };
    Some((VirtAddr::new(read_csr!("stval")), needed))
}

extern "C" fn user_exception(cause: usize, registers: &mut Registers) {
    const WFI: usize = 0x1050_0073;
    let fault = page_fault(cause);
    let cause = match (cause as u8, fault) {
        (_, Some((address, needed))) if mmu::is_stale(address, needed, true) => return,
        (_, Some(_)) => Cause::PageFault,
        // It may be a hint that does not wait (Priv 3.3.3). That is the only way for a program that spins
        // to make an emulator run the other CPUs.
        (ILLEGAL_INSTRUCTION, _) if read_csr!("stval") == WFI => {
            registers.pc += 4;
            return cpu::relax();
        }
        // If the instruction is illegal for another reason, it traps again.
        (ILLEGAL_INSTRUCTION, _) if fpu::is_withheld() => return trap::first_use_of_float(),
        (ILLEGAL_INSTRUCTION, _) => Cause::InvalidInstruction,
        (BREAKPOINT, _) => Cause::Trap,
        _ => Cause::Protection,
    };
    // SAFETY: the CPU has come from user mode to the thread's stack, and masked interrupts.
    unsafe { trap::user_fault(cause, fault.map(|(address, _)| address), registers) }
}

extern "C" fn kernel_exception(cause: usize, registers: &mut Registers) {
    let fault = page_fault(cause);
    let is_stale = fault.is_some_and(|(address, needed)| {
        let may_touch_user = registers.status as usize & csr::SUM != 0 && needed != mmu::EXECUTABLE;
        mmu::is_stale(address, needed, may_touch_user && address.get() < mmu::USER_END)
    });
    if !is_stale && !user::recover(&mut registers.pc) {
        let name = match cause as u8 {
            _ if fault.is_some() => "page fault",
            ILLEGAL_INSTRUCTION => "illegal instruction",
            BREAKPOINT => "breakpoint",
            0 | 4 | 6 => "misaligned access",
            1 | 5 | 7 => "access fault",
            _ => "exception",
        };
        trap::kernel_fault(name, fault.map(|(address, _)| address), registers)
    }
}
