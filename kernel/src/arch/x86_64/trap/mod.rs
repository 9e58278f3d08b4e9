//! Sorts interrupts and exceptions into the entry points of the portable kernel.

mod registers;

use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::info::Cause;
use pawl_sync::atomic::AtomicU64;
pub use registers::Registers;
use x86::bits64::rflags::RFlags;
use x86::irq::{self, EXCEPTIONS};
use x86::msr::{IA32_FMASK, IA32_GS_BASE, IA32_LSTAR, IA32_STAR, wrmsr};

use super::descriptors::{KERNEL_CODE, KERNEL_DATA};
use super::{cpu, lapic, machine_check, user};
use crate::base::{Ipi, Vector, VirtAddr};
use crate::trap::{self, Interrupt};

// Threads' priorities use the TPR values below the first device's class, and so mask nothing.
pub(super) const FIRST_DEVICE: u8 = 0x80;
pub(super) const TIMER: u8 = 0xe0;
pub(super) const RESCHEDULE: u8 = 0xe1;
pub(super) const CALL: u8 = 0xe2;
pub(super) const KICK: u8 = 0xf0;
pub(super) const SPURIOUS: u8 = 0xff;

/// The number of interrupt lines that can be routed.
pub const VECTORS: usize = (TIMER - FIRST_DEVICE) as usize;

static SPURIOUS_COUNT: AtomicU64 = AtomicU64::new(0);

core::arch::global_asm!(
    include_str!("entry.s"),
    user_stack = const cpu::USER_STACK,
    kernel_stack = const cpu::KERNEL_STACK,
    gs_base = const IA32_GS_BASE,
    first_device = const FIRST_DEVICE,
    timer = const TIMER,
    kick = const KICK,
    spurious = const SPURIOUS,
    end_of_interrupt = const lapic::END_OF_INTERRUPT as i64,
    end_of_interrupt_msr = const lapic::END_OF_INTERRUPT_MSR,
    is_x2apic = sym lapic::IS_X2APIC,
    is_smp = const pawl_sync::IS_SMP as u8,
    spurious_count = sym SPURIOUS_COUNT,
    system_calls = sym trap::SYSTEM_CALLS,
    last_system_call = const trap::LAST_SYSTEM_CALL,
    device_interrupt = sym device_interrupt,
    timer_interrupt = sym timer_interrupt,
    other_interrupt = sym other_interrupt,
    exception = sym exception,
);

unsafe extern "C" {
    safe static trap_stubs: [[u8; 16]; 256];
    safe static system_call_entry: u8;
}

pub(super) fn stub(vector: u8) -> u64 {
    trap_stubs[usize::from(vector)].as_ptr() as u64
}

pub(super) fn init_system_calls() {
    let cleared = RFlags::FLAGS_IF
        | RFlags::FLAGS_DF
        | RFlags::FLAGS_TF
        | RFlags::FLAGS_AC
        | RFlags::FLAGS_NT;
    // SAFETY: the selectors are those of the GDT, and the entry is made for `syscall`.
    unsafe {
        wrmsr(IA32_STAR, u64::from(KERNEL_DATA | 3) << 48 | u64::from(KERNEL_CODE) << 32);
        wrmsr(IA32_LSTAR, &raw const system_call_entry as u64);
        wrmsr(IA32_FMASK, cleared.bits());
    }
}

/// The interrupts that had no source, or one that nobody has set up.
pub fn spurious_count() -> u64 {
    SPURIOUS_COUNT.load(SeqCst)
}

/// # Safety
/// As for `trap::interrupt`.
#[inline(always)]
unsafe fn enter(interrupt: Interrupt, code_segment: u32) {
    // SAFETY: the caller's promise.
    unsafe { trap::interrupt(interrupt, code_segment & 3 != 0, |_| lapic::end_of_interrupt()) };
}

// A function for each kind of interrupt, so that each gets only its own part of `trap::interrupt`.
extern "C" fn device_interrupt(index: u32, code_segment: u32) {
    // SAFETY: the CPU has taken an interrupt, and masked further ones.
    unsafe { enter(Interrupt::Device(Vector::new(index as usize)), code_segment) };
}

extern "C" fn timer_interrupt(_: u32, code_segment: u32) {
    // SAFETY: as in `device_interrupt`.
    unsafe { enter(Interrupt::Timer, code_segment) };
}

extern "C" fn other_interrupt(vector: u32, code_segment: u32) {
    let interrupt = match vector as u8 {
        RESCHEDULE => Interrupt::Ipi(Ipi::Reschedule),
        CALL => Interrupt::Ipi(Ipi::Call),
        _ => {
            SPURIOUS_COUNT.fetch_add(1, SeqCst);
            return lapic::end_of_interrupt();
        }
    };
    // SAFETY: as in `device_interrupt`.
    unsafe { enter(interrupt, code_segment) };
}

extern "C" fn exception(registers: &mut Registers) {
    let vector = registers.vector as u8;
    let from_user = registers.cs & 3 != 0;
    // SAFETY: reading CR2 has no effect.
    let address = VirtAddr::new(unsafe { x86::controlregs::cr2() });
    let cause = match vector {
        irq::NONMASKABLE_INTERRUPT_VECTOR => {
            cpu::skip_halt(&mut registers.rip);
            return trap::nmi();
        }
        irq::DEVICE_NOT_AVAILABLE_VECTOR if from_user => return trap::first_use_of_float(),
        irq::PAGE_FAULT_VECTOR if user::recover(&mut registers.rip) => return,
        irq::MACHINE_CHECK_VECTOR => {
            trap::hardware_error(format_args!("machine check{}", machine_check::Errors), registers)
        }
        irq::DOUBLE_FAULT_VECTOR => None,
        irq::PAGE_FAULT_VECTOR => Some(Cause::PageFault),
        irq::SEGMENT_NOT_PRESENT_VECTOR..=irq::GENERAL_PROTECTION_FAULT_VECTOR => {
            Some(Cause::Protection)
        }
        irq::INVALID_OPCODE_VECTOR => Some(Cause::InvalidInstruction),
        irq::DIVIDE_ERROR_VECTOR | irq::X87_FPU_VECTOR | irq::SIMD_FLOATING_POINT_VECTOR => {
            Some(Cause::Arithmetic)
        }
        _ => Some(Cause::Trap),
    };
    // A page fault that finds no room on the stack becomes a double fault.
    let address =
        matches!(vector, irq::PAGE_FAULT_VECTOR | irq::DOUBLE_FAULT_VECTOR).then_some(address);
    match cause.filter(|_| from_user) {
        // SAFETY: the CPU has come from ring 3 to the thread's stack, and masked interrupts.
        Some(cause) => unsafe { trap::user_fault(cause, address, registers) },
        None => trap::kernel_fault(name(vector), address, registers),
    }
}

fn name(vector: u8) -> &'static str {
    match vector {
        irq::PAGE_FAULT_VECTOR => "page fault",
        irq::DOUBLE_FAULT_VECTOR => "double fault",
        _ => EXCEPTIONS
            .get(usize::from(vector))
            .map_or("exception", |exception| exception.description),
    }
}
