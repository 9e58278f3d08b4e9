//! The GDT and TSS of each CPU, and the IDT that they share (SDM 3.4.5, 7.14 and 9.7).

use bit_field::BitField;
use spin::Once;
use x86::bits64::task::TaskStateSegment;
use x86::dtables::{DescriptorTablePointer, lgdt, lidt};
use x86::irq::{
    BREAKPOINT_VECTOR, DEBUG_VECTOR, DOUBLE_FAULT_VECTOR, MACHINE_CHECK_VECTOR,
    NONMASKABLE_INTERRUPT_VECTOR,
};
use x86::segmentation::SegmentSelector;

use super::{cpu, trap};
use crate::base::VirtAddr;

// `syscall` and `sysret` fix this order. The kernel's code has the same selector as in `entry.s`.
pub const KERNEL_CODE: u16 = 0x08;
pub const KERNEL_DATA: u16 = 0x10;
const TSS: u16 = 0x28;
const SEGMENTS: [u64; 5] =
    [0, 0x00af_9b00_0000_ffff, 0x00cf_9300_0000_ffff, 0x00cf_f300_0000_ffff, 0x00af_fb00_0000_ffff];

static IDT: Once<[[u64; 2]; 256]> = Once::new();

fn gate(vector: u8) -> [u64; 2] {
    const PRESENT_INTERRUPT_GATE: u64 = 0x8e;
    // These can strike where the stack is the user's, or has overflowed.
    let stack = match vector {
        NONMASKABLE_INTERRUPT_VECTOR => 1,
        DOUBLE_FAULT_VECTOR | MACHINE_CHECK_VECTOR | DEBUG_VECTOR => 2,
        _ => 0,
    };
    let handler = trap::stub(vector);
    let low = *0u64
        .set_bits(0..16, handler.get_bits(0..16))
        .set_bits(16..32, KERNEL_CODE.into())
        .set_bits(32..35, stack)
        .set_bits(40..48, PRESENT_INTERRUPT_GATE)
        .set_bits(45..47, if vector == BREAKPOINT_VECTOR { 3 } else { 0 })
        .set_bits(48..64, handler.get_bits(16..32));
    [low, handler >> 32]
}

fn tss_descriptor(address: u64) -> [u64; 2] {
    const PRESENT_AVAILABLE_TSS: u64 = 0x89;
    let low = *0u64
        .set_bits(0..16, size_of::<TaskStateSegment>() as u64 - 1)
        .set_bits(16..40, address.get_bits(0..24))
        .set_bits(40..48, PRESENT_AVAILABLE_TSS)
        .set_bits(56..64, address.get_bits(24..32));
    [low, address >> 32]
}

/// Loads the tables on this CPU, with the tops of its two emergency stacks.
pub fn load([nmi_stack, fault_stack]: [VirtAddr; 2]) {
    let local = cpu::local(cpu::id());
    let idt = IDT.call_once(|| core::array::from_fn(|vector| gate(vector as u8)));
    let mut tss = TaskStateSegment::new();
    tss.set_ist(0, nmi_stack.get() as u64);
    tss.set_ist(1, fault_stack.get() as u64);
    // A bitmap beyond the segment's end denies ring 3 every port.
    tss.iomap_base = size_of::<TaskStateSegment>() as u16;
    // SAFETY: the tables are this CPU's, are not in use yet, and last forever.
    unsafe {
        local.tss.get().write(tss);
        let gdt = &mut *local.gdt.get();
        gdt[..SEGMENTS.len()].copy_from_slice(&SEGMENTS);
        gdt[SEGMENTS.len()..].copy_from_slice(&tss_descriptor(local.tss.get() as u64));
        lgdt(&DescriptorTablePointer::new(gdt));
        x86::task::load_tr(SegmentSelector::from_raw(TSS));
        // The reset value points to address 0, where a user's selector would make the CPU look.
        x86::dtables::load_ldtr(SegmentSelector::from_raw(0));
        lidt(&DescriptorTablePointer::new(idt));
    }
}
