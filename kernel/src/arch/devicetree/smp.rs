//! Starting the other CPUs through the firmware, one at a time.

use core::sync::atomic::Ordering::SeqCst;
use core::time::Duration;

use pawl_abi::CpuId;
use pawl_devicetree::Cpu;
use pawl_sync::atomic::{AtomicBool, AtomicU8, AtomicUsize};

use super::board;
use crate::arch::port::{clock, cpu, firmware};
use crate::base::VirtAddr;

/// Generous, for a hypervisor on a busy host.
const PATIENCE_IN_SECONDS: u64 = 10;

/// The stack of the CPU that is expected, until its entry code takes it or it is given up on.
pub static INVITATION: AtomicUsize = AtomicUsize::new(0);
static GUEST: AtomicU8 = AtomicU8::new(0);
static EMERGENCY_STACK: AtomicUsize = AtomicUsize::new(0);
static HAS_GIVEN_UP: AtomicBool = AtomicBool::new(false);

/// A CPU's id in 32 bits. Arm's fourth affinity level moves down from bit 32, next to the other three.
pub fn hardware_id(id: u64) -> u32 {
    (id & 0xff_ffff | id >> 32 << 24) as u32
}

/// What the tree says of a CPU.
pub fn describe(id: u32) -> Option<&'static Cpu> {
    board::get().cpus.list.iter().find(|cpu| hardware_id(cpu.id) == id)
}

/// The hardware ids of the CPUs beside the boot CPU.
pub fn secondary_cpus() -> impl Iterator<Item = u32> {
    let ids = board::get().cpus.list.iter().map(|cpu| hardware_id(cpu.id));
    ids.filter(|&id| id != cpu::hardware_id(CpuId::BOOT))
}

/// The firmware keeps the CPUs ready to start.
pub fn prepare(_hardware_ids: impl Iterator<Item = u32>) {}

/// Has a CPU call `boot::start_secondary_cpu` as `cpu`, and returns once that is bound to happen.
pub fn start(
    hardware_id: u32,
    cpu: CpuId,
    stacks: [VirtAddr; 3],
    sleep: fn(Duration),
) -> Result<(), &'static str> {
    // The firmware cannot take a request back, and a late CPU would take the invitation of another.
    if HAS_GIVEN_UP.load(SeqCst) {
        return Err("an earlier one has not answered");
    }
    let target = describe(hardware_id).ok_or("the device tree does not list it")?;
    EMERGENCY_STACK.store(stacks[1].get(), SeqCst);
    GUEST.store(cpu.index() as u8, SeqCst);
    INVITATION.store(stacks[0].get(), SeqCst);
    firmware::start_cpu(target)?;

    let (began, second) = (clock::ticks(), clock::ticks_per_second());
    while INVITATION.load(SeqCst) != 0 && clock::ticks() - began < PATIENCE_IN_SECONDS * second {
        // Under icount a boot repeats exactly only while some CPU keeps running.
        if clock::ticks() - began < second / 100 {
            cpu::relax()
        } else {
            sleep(Duration::from_millis(1))
        }
    }
    HAS_GIVEN_UP.store(INVITATION.swap(0, SeqCst) != 0, SeqCst);
    if HAS_GIVEN_UP.load(SeqCst) { Err("it does not answer") } else { Ok(()) }
}

/// For a CPU that has taken the invitation: its number, and the top of its emergency stack.
pub fn guest() -> (CpuId, VirtAddr) {
    (CpuId::wrapping(GUEST.load(SeqCst).into()), VirtAddr::new(EMERGENCY_STACK.load(SeqCst)))
}
