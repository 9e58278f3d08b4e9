//! The CPU interface, through which a CPU takes and sends interrupts. Version 2 has it in memory, and
//! version 3 in system registers.

use core::arch::asm;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use pawl_abi::CpuId;

use super::super::cpu;
use super::super::sysreg::feature;
use super::{
    Block, CPU_INTERFACE, DISTRIBUTOR, FIRST_SPECIAL, ORDINARY, REDISTRIBUTORS, distributor,
};

const CONTROL: usize = 0;
const PRIORITY_MASK: usize = 4;
const BINARY_POINT: usize = 8;
const ACKNOWLEDGE: usize = 0xc;
const END_OF_INTERRUPT: usize = 0x10;
/// In the distributor.
const SOFTWARE_INTERRUPT: usize = 0xf00;

/// The firmware's choice in the control register, to keep legacy lines from passing the GIC by.
const NO_BYPASS: u32 = 0xf << 5;
const LET_ALL_IN: u8 = 0xf0;

#[inline(always)]
fn in_memory() -> Option<Block> {
    Some(CPU_INTERFACE.load(Relaxed)).filter(|&address| address != 0).map(Block)
}

pub(super) fn has_system_registers() -> bool {
    feature(read_sysreg!("id_aa64pfr0_el1"), 24) != 0
}

/// The lowest binary point lets an urgent interrupt in while an ordinary one is being handled.
pub(super) fn init() {
    match in_memory() {
        Some(interface) => {
            interface.write(BINARY_POINT, 0);
            interface.write(CONTROL, interface.read(CONTROL) & NO_BYPASS | 1);
        }
        // SAFETY: the CPU has the registers, and interrupts are masked.
        None => unsafe {
            write_sysreg!("icc_sre_el1", 0b111, "isb");
            write_sysreg!("icc_bpr1_el1", 0);
            write_sysreg!("icc_ctlr_el1", 0);
            write_sysreg!("icc_igrpen1_el1", 1, "isb");
        },
    }
    set_mask(LET_ALL_IN);
}

/// Lets in only the interrupts whose priority has a lower number.
fn set_mask(priority: u8) {
    match in_memory() {
        Some(interface) => interface.write(PRIORITY_MASK, priority.into()),
        // SAFETY: every interrupt has a handler.
        None => unsafe { write_sysreg!("icc_pmr_el1", priority.into(), "dsb sy") },
    }
}

/// Runs `work` while only urgent interrupts wake this CPU or can be claimed. Interrupts must be off.
pub fn with_only_urgent<T>(work: impl FnOnce() -> T) -> T {
    set_mask(ORDINARY);
    let result = work();
    set_mask(LET_ALL_IN);
    result
}

/// Lets no interrupt wake this CPU any more. It may be called before the controller is set up.
pub fn shut_out_all() {
    let is_usable = || REDISTRIBUTORS.load(SeqCst) == 0 || read_sysreg!("icc_sre_el1") & 1 != 0;
    if DISTRIBUTOR.load(SeqCst) != 0 && is_usable() {
        set_mask(0);
    }
}

/// Raises the private interrupt `id` on `cpu`, which sees all that the caller wrote before.
#[inline]
pub fn send(cpu: CpuId, id: u32) {
    // Relaxed: a CPU writes both before it comes online, and whoever names it has seen it online.
    let local = cpu::local(cpu);
    if in_memory().is_some() {
        return distributor()
            .write(SOFTWARE_INTERRUPT, u32::from(local.target.load(Relaxed)) << 16 | id);
    }
    let [lowest, second, third, _, highest, ..] =
        local.affinity.load(Relaxed).to_le_bytes().map(u64::from);
    let target =
        1 << (lowest % 16) | second << 16 | third << 32 | (lowest / 16) << 44 | highest << 48;
    // SAFETY: the interrupt has a handler.
    crate::trap::writing_controller(|| unsafe {
        asm!("dsb ish", "msr icc_sgi1r_el1, {}", "isb", in(reg) target | u64::from(id) << 24, options(nostack))
    });
}

/// An interrupt that this CPU has acknowledged. Until it is completed, no other of its priority comes.
pub struct Claim(u32);

impl Claim {
    /// Acknowledges the highest pending interrupt, unless it has gone away.
    #[inline(always)]
    pub fn new() -> Option<Self> {
        let claim = Self(in_memory().map_or_else(
            || {
                let id: u64;
                // SAFETY: the caller completes it. The barrier keeps the handler's reads behind it.
                unsafe { asm!("mrs {}, icc_iar1_el1", "dsb sy", out(reg) id, options(nostack)) };
                id as u32
            },
            |interface| interface.read(ACKNOWLEDGE),
        ));
        (claim.id() < FIRST_SPECIAL).then_some(claim)
    }

    /// Its number. Version 2 has an IPI's sender in the bits above.
    #[inline(always)]
    pub fn id(&self) -> u32 {
        self.0 % 1024
    }

    #[inline(always)]
    pub fn complete(self) {
        match in_memory() {
            Some(interface) => interface.write(END_OF_INTERRUPT, self.0),
            // SAFETY: it is the interrupt that this CPU has acknowledged last.
            None => crate::trap::writing_controller(|| unsafe {
                write_sysreg!("icc_eoir1_el1", self.0.into(), "isb")
            }),
        }
    }
}
