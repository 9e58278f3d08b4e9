//! Sorts interrupts and exceptions into the entry points of the portable kernel.

mod registers;

use core::mem::offset_of;

use pawl_abi::info::Cause;
pub use registers::Registers;

use super::gic::{self, Claim};
use super::{clock, cpu, ipi, user};
use crate::arch::devicetree::lines;
pub use crate::arch::devicetree::lines::{VECTORS, spurious_count};
use crate::base::{Ipi, VirtAddr};
use crate::trap::{self, Interrupt};

// Classes of exceptions, in `esr_el1` (ARM D19.2.37).
const UNDEFINED: u8 = 0;
const FLOAT_IS_OFF: u8 = 0x07;
const SYSTEM_CALL: u8 = 0x15;
const SVE_IS_OFF: u8 = 0x19;
const SME_IS_OFF: u8 = 0x1d;
const USER_FETCH_ABORT: u8 = 0x20;
const KERNEL_FETCH_ABORT: u8 = 0x21;
const USER_DATA_ABORT: u8 = 0x24;
const KERNEL_DATA_ABORT: u8 = 0x25;
const FLOAT_EXCEPTION: u8 = 0x2c;
const BREAKPOINT: u8 = 0x3c;

pub(super) const CURRENT_IN_FRAME: usize = offset_of!(Registers, current);
const _: () = assert!(crate::boot::COUNTER_IN_USER_MODE >> 31 == 1, "`entry.s` sets the top bit");

core::arch::global_asm!(
    include_str!("entry.s"),
    frame = const size_of::<Registers>(),
    pc = const offset_of!(Registers, pc),
    current = const CURRENT_IN_FRAME,
    locals = sym cpu::LOCALS,
    local_shift = const size_of::<cpu::Local>().ilog2(),
    system_call_class = const SYSTEM_CALL,
    system_calls = sym trap::SYSTEM_CALLS,
    last_system_call = const trap::LAST_SYSTEM_CALL,
    interrupt = sym interrupt,
    user_exception = sym user_exception,
    kernel_exception = sym kernel_exception,
);

extern "C" fn interrupt(from_user: bool) {
    let Some(claim) = Claim::new() else { return lines::spurious() };
    let interrupt = match claim.id() {
        id if id == gic::timer() => {
            clock::stop_timer();
            Interrupt::Timer
        }
        ipi::TIMER => Interrupt::Timer,
        ipi::RESCHEDULE => Interrupt::Ipi(Ipi::Reschedule),
        ipi::CALL => Interrupt::Ipi(Ipi::Call),
        ipi::KICK => return claim.complete(),
        ipi::STOP => {
            claim.complete();
            return trap::nmi();
        }
        id => match lines::vector_of(id as usize) {
            Some(vector) => Interrupt::Device(vector),
            None => {
                claim.complete();
                return lines::spurious();
            }
        },
    };
    // SAFETY: the CPU has taken an interrupt, and masked further ones.
    unsafe { trap::interrupt(interrupt, from_user, |_| claim.complete()) };
}

/// The class of an exception, and its address if a page was absent or lacked a right.
fn decode(syndrome: u32) -> (u8, Option<VirtAddr>) {
    /// The statuses above are misaligned accesses, and errors from beyond the CPU.
    const LAST_PAGE_FAULT: u32 = 0xf;
    let class = (syndrome >> 26) as u8;
    let is_abort = matches!(
        class,
        USER_FETCH_ABORT | KERNEL_FETCH_ABORT | USER_DATA_ABORT | KERNEL_DATA_ABORT
    );
    let is_page_fault = is_abort && syndrome % 64 <= LAST_PAGE_FAULT;
    (class, is_page_fault.then(|| VirtAddr::new(read_sysreg!("far_el1") as usize)))
}

extern "C" fn user_exception(syndrome: u32, registers: &Registers) {
    let (class, address) = decode(syndrome);
    let cause = match class {
        _ if address.is_some() => Cause::PageFault,
        FLOAT_IS_OFF => return trap::first_use_of_float(),
        UNDEFINED | SVE_IS_OFF | SME_IS_OFF => Cause::InvalidInstruction,
        FLOAT_EXCEPTION => Cause::Arithmetic,
        BREAKPOINT => Cause::Trap,
        _ => Cause::Protection,
    };
    // SAFETY: the CPU has come from user mode to the thread's stack, and masked interrupts.
    unsafe { trap::user_fault(cause, address, registers) }
}

extern "C" fn kernel_exception(syndrome: u32, registers: &mut Registers) {
    let (class, address) = decode(syndrome);
    if class != KERNEL_DATA_ABORT || !user::recover(&mut registers.pc) {
        let name = match class {
            _ if address.is_some() => "page fault",
            UNDEFINED => "undefined instruction",
            BREAKPOINT => "breakpoint",
            KERNEL_FETCH_ABORT | KERNEL_DATA_ABORT => "abort",
            _ => "exception",
        };
        trap::kernel_fault(name, address, registers)
    }
}
