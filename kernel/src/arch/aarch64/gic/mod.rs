//! The generic interrupt controller, in version 2 or 3.
//!
//! The *distributor* takes the devices' lines, which are the interrupts from 32 on. Those below 32 are
//! private to each CPU: IPIs, and the timer. Version 3 keeps their settings in a *redistributor* for each
//! CPU, at the offsets that they have in the distributor of version 2.

mod interface;
mod pin;

use core::arch::asm;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

pub use interface::{Claim, send, shut_out_all, with_only_urgent};
use pawl_devicetree::Controller;
use pawl_sync::atomic::{AtomicU32, AtomicUsize};
pub use pin::Pin;

use super::{board, cpu, ipi};
use crate::arch::devicetree::boot::map_controller;
use crate::boot::refuse;

const CONTROL: usize = 0;
const TYPE: usize = 4;
const GROUP: usize = 0x80;
const SET_ENABLE: usize = 0x100;
const CLEAR_ENABLE: usize = 0x180;
const CLEAR_ACTIVE: usize = 0x380;
const PRIORITY: usize = 0x400;
const TARGETS: usize = 0x800;
/// The size of a block of registers in version 3.
const FRAME: usize = 64 << 10;

pub const FIRST_SHARED: u32 = 32;
/// The numbers from here on mean that nothing is pending.
const FIRST_SPECIAL: u32 = 1020;
// A lower number is a higher priority.
const URGENT: u8 = 0x20;
const ORDINARY: u8 = 0xa0;

// Written before any other CPU starts, so `Relaxed` pairs with nothing.
static DISTRIBUTOR: AtomicUsize = AtomicUsize::new(0);
/// It stays 0 in version 3.
static CPU_INTERFACE: AtomicUsize = AtomicUsize::new(0);
/// It stays 0 in version 2.
static REDISTRIBUTORS: AtomicUsize = AtomicUsize::new(0);
static TIMER: AtomicU32 = AtomicU32::new(0);

/// A block of the controller's registers. The barriers order each access with memory, and so with the
/// locks around it. Assembly also keeps to the plain addressing that a hypervisor can emulate.
#[derive(Clone, Copy)]
pub struct Block(usize);

impl Block {
    #[inline(always)]
    fn read(self, offset: usize) -> u32 {
        let value;
        // SAFETY: the registers are mapped.
        unsafe {
            asm!("ldr {:w}, [{}]", "dsb ld", out(reg) value, in(reg) self.0 + offset, options(nostack))
        };
        value
    }

    #[inline(always)]
    fn write(self, offset: usize, value: u32) {
        // SAFETY: the registers are mapped, and every interrupt has a handler.
        crate::trap::writing_controller(|| unsafe {
            asm!("dmb osh", "str {:w}, [{}]", "dmb osh", in(reg) value, in(reg) self.0 + offset, options(nostack))
        });
    }

    /// Waits for a bit to clear, but not for ever.
    fn wait_out(self, offset: usize, bit: u32) {
        const PATIENCE: u32 = 100_000;
        _ = (0..PATIENCE).any(|_| self.read(offset) & bit == 0);
    }

    /// Disables the 32 interrupts from `first` on, and makes them ordinary ones of the kernel's.
    fn reset(self, first: usize) {
        self.write(CLEAR_ENABLE + first / 8, !0);
        self.write(CLEAR_ACTIVE + first / 8, !0);
        if is_version_3() {
            self.write(GROUP + first / 8, !0);
        }
        let ordinary = u32::from_ne_bytes([ORDINARY; 4]);
        (first..first + 32).step_by(4).for_each(|id| self.write(PRIORITY + id, ordinary));
    }
}

fn is_version_3() -> bool {
    CPU_INTERFACE.load(Relaxed) == 0
}

fn distributor() -> Block {
    Block(DISTRIBUTOR.load(Relaxed))
}

/// Waits until disabling has taken effect, which version 3 does in the background (GIC 12.9.4).
fn finish_writes() {
    if is_version_3() {
        distributor().wait_out(CONTROL, 1 << 31);
    }
}

/// The number of interrupts.
fn count() -> u32 {
    ((distributor().read(TYPE) % 32 + 1) * 32).min(FIRST_SPECIAL)
}

/// The interrupt of each CPU's timer.
#[inline(always)]
pub fn timer() -> u32 {
    TIMER.load(Relaxed)
}

/// Masks every line.
pub fn init() {
    const SMALL: usize = 4 << 10;
    // Both of the kernel's groups, and routing by affinity.
    const ENABLE_VERSION_3: u32 = 0b1_0011;
    let board = board::get();
    let (base, enable) = match &board.controller {
        Controller::GicV2 { distributor, cpu_interface } => {
            CPU_INTERFACE.store(map_controller(cpu_interface, SMALL), Relaxed);
            (map_controller(distributor, SMALL), 1)
        }
        Controller::GicV3 { distributor, redistributors } if interface::has_system_registers() => {
            REDISTRIBUTORS.store(map_controller(redistributors, 2 * FRAME), Relaxed);
            (map_controller(distributor, FRAME), ENABLE_VERSION_3)
        }
        _ => refuse(format_args!("the device tree describes no GIC that this CPU can use")),
    };
    DISTRIBUTOR.store(base, Relaxed);
    match board.cpus.timer.map(|line| line.gsi.0) {
        Some(id @ 16..FIRST_SHARED) => TIMER.store(id, Relaxed),
        _ => refuse(format_args!("the device tree gives the virtual timer no private interrupt")),
    }
    distributor().write(CONTROL, enable & !0b11);
    finish_writes();
    (FIRST_SHARED..count()).step_by(32).for_each(|first| distributor().reset(first as usize));
    finish_writes();
    distributor().write(CONTROL, enable);
    log::info!("the interrupt controller is a GICv{}", if is_version_3() { 3 } else { 2 });
}

/// Where the CPU with this affinity finds the settings of its private interrupts.
pub fn private_registers(affinity: u64) -> Option<Block> {
    const TYPE: usize = 8;
    const HAS_VIRTUAL_FRAMES: u32 = 1 << 1;
    const IS_LAST: u32 = 1 << 4;
    let Controller::GicV3 { redistributors: region, .. } = &board::get().controller else {
        return Some(distributor());
    };
    let first = REDISTRIBUTORS.load(Relaxed);
    let next = |block: &Block| {
        let kind = block.read(TYPE);
        let frames = if kind & HAS_VIRTUAL_FRAMES == 0 { 2 } else { 4 };
        let (next, end) = (block.0 + frames * FRAME, first + (region.end - region.start) as usize);
        (kind & IS_LAST == 0 && next + 2 * FRAME <= end).then_some(Block(next))
    };
    let is_wanted = |block: &Block| block.read(TYPE + 4) == super::smp::hardware_id(affinity);
    core::iter::successors(Some(Block(first)), next).find(is_wanted).map(|it| Block(it.0 + FRAME))
}

/// Lets this CPU take its IPIs, its timer, and every line that is routed to it later.
pub fn init_cpu() {
    const WAKER: usize = 0x14;
    const ASKED_TO_SLEEP: u32 = 1 << 1;
    const IS_ASLEEP: u32 = 1 << 2;
    let local = cpu::local(cpu::id());
    let Some(private) = private_registers(local.affinity.load(SeqCst)) else {
        refuse(format_args!("the GIC has no redistributor for the boot CPU"))
    };
    if is_version_3() {
        let control = Block(private.0 - FRAME);
        control.write(WAKER, control.read(WAKER) & !ASKED_TO_SLEEP);
        control.wait_out(WAKER, IS_ASLEEP);
    } else {
        // A private interrupt's target is the CPU that asks. With only one CPU it reads as 0.
        local.target.store((private.read(TARGETS) as u8).max(1), SeqCst);
    }
    private.reset(0);
    const { assert!(ipi::STOP == 0 && ipi::KICK == 1) };
    private.write(PRIORITY, u32::from_le_bytes([URGENT, URGENT, ORDINARY, ORDINARY]));
    private.write(SET_ENABLE, ((2 << ipi::CALL) - 1) | 1 << timer());
    interface::init();
}
