//! The platform-level interrupt controller (RISC-V PLIC Specification 1.0).
//!
//! Each CPU has a *context*, with an enable bit for each source. A source is routed by enabling it in one
//! context, and masked by giving it priority 0. The CPU *claims* a source, and *completes* it after the
//! handler has run. Until then that source cannot interrupt again.

use core::arch::asm;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use pawl_abi::{CpuId, CpuSet, Delivery, Gsi};
use pawl_devicetree::{Controller, Cpu};
use pawl_sync::atomic::AtomicUsize;

use super::{board, cpu, smp};
use crate::arch::devicetree::{boot, lines};
use crate::base::{Vector, Wiring};
use crate::boot::refuse;
use crate::sync::{IrqGuard, SpinLock};

const ENABLES: usize = 0x2000;
const ENABLES_SIZE: usize = 0x80;
const CONTEXTS: usize = 0x20_0000;
const CONTEXT_SIZE: usize = 0x1000;
const CLAIM: usize = 4;

/// Written before any other CPU starts, so `Relaxed` pairs with nothing.
static BASE: AtomicUsize = AtomicUsize::new(0);
/// The context in which each source is enabled. The lock also guards the enable bits.
static ROUTES: SpinLock<[Option<u16>; lines::INPUTS]> =
    SpinLock::new([None; lines::INPUTS]).named("PLIC");

/// The fences order each access with memory, and so with the locks around it, and with other devices.
#[inline(always)]
fn read(offset: usize) -> u32 {
    let value;
    // SAFETY: the registers are mapped.
    unsafe {
        asm!("fence", "lw {}, ({})", "fence", out(reg) value, in(reg) BASE.load(Relaxed) + offset, options(nostack))
    };
    value
}

#[inline(always)]
fn write(offset: usize, value: u32) {
    // SAFETY: the registers are mapped, and every source has a handler.
    crate::trap::writing_controller(|| unsafe {
        asm!("fence", "sw {}, ({})", "fence", in(reg) value, in(reg) BASE.load(Relaxed) + offset, options(nostack))
    });
}

/// The size of the registers, and the highest source.
fn extent() -> (usize, usize) {
    let Controller::Plic { registers, sources } = &board::get().controller else { return (0, 0) };
    ((registers.end - registers.start) as usize, (*sources as usize).min(lines::INPUTS - 1))
}

/// The hart's context, if it has one within the registers.
pub(super) fn context_of(hart: &Cpu) -> Option<usize> {
    let context = usize::from(u16::try_from(hart.context?).ok()?);
    (CONTEXTS + (context + 1) * CONTEXT_SIZE <= extent().0).then_some(context)
}

/// Masks every source.
pub(super) fn init() {
    let Controller::Plic { registers, .. } = &board::get().controller else {
        refuse(format_args!("the device tree describes no PLIC"))
    };
    BASE.store(boot::map_controller(registers, CONTEXTS), Relaxed);
    super::mmu::flush_all();
    (1..=extent().1).for_each(|source| write(4 * source, 0));
}

/// Opens this CPU's context to every source that is routed to it later.
pub(super) fn init_cpu() {
    let Some(context) = smp::describe(cpu::hardware_id(cpu::id())).and_then(context_of) else {
        refuse(format_args!("the device tree gives the boot hart no context in the PLIC"))
    };
    cpu::here().context.store(context, SeqCst);
    (0..=extent().1 / 32).for_each(|word| write(ENABLES + context * ENABLES_SIZE + 4 * word, 0));
    write(CONTEXTS + context * CONTEXT_SIZE, 0);
}

fn set_enabled(source: usize, context: usize, is_enabled: bool) {
    let (word, bit) = (ENABLES + context * ENABLES_SIZE + source / 32 * 4, 1 << (source % 32));
    write(word, if is_enabled { read(word) | bit } else { read(word) & !bit });
}

/// A source that this CPU has claimed. It is 0 if another CPU was faster.
pub(super) struct Claim {
    pub source: usize,
    context: usize,
}

impl Claim {
    #[inline(always)]
    pub fn new() -> Self {
        // Relaxed: only this CPU writes it, so this pairs with nothing.
        let context = cpu::here().context.load(Relaxed);
        Self {
            source: read(CONTEXTS + context * CONTEXT_SIZE + CLAIM) as usize % lines::INPUTS,
            context,
        }
    }

    /// The PLIC ignores a completion from a context in which the source is not enabled (section 9). So
    /// if the source has been routed elsewhere since the claim, it is enabled here for that moment.
    #[inline(always)]
    pub fn complete(self, irq: &IrqGuard) {
        let Self { source, context } = self;
        let routes = ROUTES.lock_in(irq);
        let complete = || write(CONTEXTS + context * CONTEXT_SIZE + CLAIM, source as u32);
        if routes[source] == Some(context as u16) {
            return complete();
        }
        core::hint::cold_path();
        set_enabled(source, context, true);
        complete();
        set_enabled(source, context, false);
    }
}

/// One source.
pub struct Pin {
    source: usize,
    is_masked: bool,
}

impl Pin {
    /// The masked source `gsi`, unless there is none.
    pub fn new(gsi: Gsi) -> Option<Self> {
        let source = gsi.0 as usize;
        (1..=extent().1).contains(&source).then_some(Self { source, is_masked: true })
    }

    /// How a line that is known only by its number is wired.
    pub fn usual_wiring(gsi: Gsi) -> Wiring {
        lines::usual_wiring(gsi)
    }

    /// Sets the vector at which the source arrives. What raises it is fixed in the hardware.
    pub fn wire(&mut self, _wiring: Wiring, vector: Vector) {
        lines::assign(self.source, vector);
    }

    fn write_priority(&self) {
        write(4 * self.source, (!self.is_masked).into());
    }

    /// Masks or unmasks the source.
    #[inline]
    pub fn set_masked(&mut self, masked: bool) {
        if core::mem::replace(&mut self.is_masked, masked) != masked {
            self.write_priority();
        }
    }

    /// Whether one interrupt can be delivered to each of `cpus`. Only one CPU can claim it.
    pub fn can_reach_all(cpus: CpuSet) -> bool {
        !cpus.has_several()
    }

    /// Delivers to the one CPU in `cpus`.
    pub fn route(&mut self, _delivery: Delivery, cpus: CpuSet) {
        cpus.iter().for_each(|cpu| self.retarget(cpu));
    }

    /// Moves the source to another CPU. It stays pending meanwhile.
    pub fn retarget(&mut self, cpu: CpuId) {
        let (context, mut routes) = (cpu::local(cpu).context.load(SeqCst), ROUTES.lock_irq());
        if let Some(former) = routes[self.source].replace(context as u16) {
            set_enabled(self.source, former.into(), false);
        }
        set_enabled(self.source, context, true);
        // QEMU 7.2 notices a change of the enable bits only at a write to another register.
        self.write_priority();
    }
}
