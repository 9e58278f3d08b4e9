//! The devices' lines.

use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::image::Trigger;
use pawl_abi::{CpuId, CpuSet, Delivery, Gsi};

use super::super::cpu;
use super::{
    CLEAR_ENABLE, FIRST_SHARED, SET_ENABLE, TARGETS, count, distributor, finish_writes,
    is_version_3,
};
use crate::arch::devicetree::lines;
use crate::base::{Vector, Wiring};
use crate::sync::SpinLock;

const CONFIGURATION: usize = 0xc00;
const ROUTER: usize = 0x6000;

/// Guards the registers in which several lines have fields.
static SHARED_REGISTERS: SpinLock<()> = SpinLock::new(()).named("GIC");

/// One shared peripheral interrupt.
pub struct Pin {
    id: usize,
    is_masked: bool,
}

impl Pin {
    /// The masked line `gsi`, unless there is none.
    pub fn new(gsi: Gsi) -> Option<Self> {
        (FIRST_SHARED..count())
            .contains(&gsi.0)
            .then_some(Self { id: gsi.0 as usize, is_masked: true })
    }

    /// How a line that is known only by its number is wired.
    pub fn usual_wiring(gsi: Gsi) -> Wiring {
        lines::usual_wiring(gsi)
    }

    /// Changes this line's field in the registers from `first` on, which have `bits` for each line.
    fn set_field(&self, first: usize, bits: usize, value: u32) {
        let (offset, shift) = (first + self.id * bits / 32 * 4, self.id * bits % 32);
        let _guard = SHARED_REGISTERS.lock_irq();
        let others = distributor().read(offset) & !(((1 << bits) - 1) << shift);
        distributor().write(offset, others | value << shift);
    }

    /// Sets what raises the line, and the vector at which it arrives. It must be masked.
    pub fn wire(&mut self, wiring: Wiring, vector: Vector) {
        lines::assign(self.id, vector);
        self.set_field(CONFIGURATION, 2, if wiring.trigger == Trigger::Edge { 0b10 } else { 0 });
    }

    /// Masks or unmasks the line.
    #[inline]
    pub fn set_masked(&mut self, masked: bool) {
        if core::mem::replace(&mut self.is_masked, masked) != masked {
            let registers = if masked { CLEAR_ENABLE } else { SET_ENABLE };
            distributor().write(registers + self.id / 32 * 4, 1 << (self.id % 32));
            finish_writes();
        }
    }

    /// Whether one interrupt can be delivered to each of `cpus`. Only one CPU can acknowledge it.
    pub fn can_reach_all(cpus: CpuSet) -> bool {
        !cpus.has_several()
    }

    /// Delivers to the one CPU in `cpus`.
    pub fn route(&mut self, _delivery: Delivery, cpus: CpuSet) {
        cpus.iter().for_each(|cpu| self.retarget(cpu));
    }

    /// Moves the line to another CPU. It stays pending meanwhile.
    pub fn retarget(&mut self, cpu: CpuId) {
        let local = cpu::local(cpu);
        if is_version_3() {
            let affinity = local.affinity.load(SeqCst);
            distributor().write(ROUTER + 8 * self.id + 4, (affinity >> 32) as u32);
            distributor().write(ROUTER + 8 * self.id, affinity as u32);
        } else {
            self.set_field(TARGETS, 8, local.target.load(SeqCst).into());
        }
    }
}
