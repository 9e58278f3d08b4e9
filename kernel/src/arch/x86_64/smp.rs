//! Starting the other CPUs, one at a time (SDM 10.4.4).

use core::sync::atomic::Ordering::SeqCst;
use core::time::Duration;

use pawl_abi::CpuId;
use pawl_abi::syscall::PAGE_SIZE;
use pawl_sync::atomic::{AtomicU8, AtomicUsize};
use spin::Once;

use super::{clock, cpu, descriptors, firmware, lapic};
use crate::base::{BootInfo, PhysAddr, VirtAddr};
use crate::sync::IrqGuard;

/// What real mode can address. The kernel takes nothing from it but the trampoline's page.
pub(super) const LOW_MEMORY: u64 = 1 << 20;
/// A device names a CPU with eight bits, of which this value names all.
pub(super) const BROADCAST: u32 = 255;
/// Generous, for a hypervisor on a busy host.
const PATIENCE: Duration = Duration::from_secs(10);

static TRAMPOLINE: Once<u64> = Once::new();
/// The stack of the CPU that is expected, until it takes it or is given up on.
pub(super) static INVITATION: AtomicUsize = AtomicUsize::new(0);
static GUEST: AtomicU8 = AtomicU8::new(0);
static EMERGENCY_STACKS: [AtomicUsize; 2] = [const { AtomicUsize::new(0) }; 2];

unsafe extern "C" {
    safe static trampoline_start: u8;
    safe static trampoline_end: u8;
}

pub(super) fn choose_trampoline(info: &BootInfo) {
    let is_free = |page: &u64| {
        info.ram.iter().any(|ram| ram.contains(page)) && !info.image_pages().contains(page)
    };
    if let Some(page) = (0x8000..0x9_0000).step_by(PAGE_SIZE).find(is_free) {
        TRAMPOLINE.call_once(|| page);
    }
}

/// The hardware ids of the CPUs beside the boot CPU.
pub fn secondary_cpus() -> impl Iterator<Item = u32> {
    let ids = firmware::get().topology.cpus.iter().map(|cpu| cpu.apic_id);
    ids.filter(|&id| id != cpu::hardware_id(CpuId::BOOT))
}

fn ticks_after(duration: Duration) -> u64 {
    clock::ticks() + clock::ticks_per_second() / 1_000_000 * duration.as_micros() as u64
}

/// Keeps the CPU, which has nothing else to do yet. Under icount that keeps a boot exactly repeatable:
/// QEMU skips idle time from another host thread.
fn wait(duration: Duration) {
    let end = ticks_after(duration);
    while clock::ticks() < end {
        (0..1000).for_each(|round| _ = core::hint::black_box(round));
        core::hint::spin_loop();
    }
}

/// Resets CPUs that are not online, as each needs before [`start`].
pub fn prepare(hardware_ids: impl Iterator<Item = u32>) {
    let reset = |id| {
        let _irq = IrqGuard::enter();
        lapic::send_init(id);
    };
    if hardware_ids.filter(|&id| id < BROADCAST).map(reset).count() > 0 {
        wait(Duration::from_millis(10));
    }
}

/// Has a CPU call `boot::start_secondary_cpu` as `cpu`. It returns once
/// that is bound to happen, or else says why it will not. The next call must wait until it has.
///
/// The CPU runs on the first of `stacks`, and keeps the others for emergencies. After a failure they are
/// unused. While a CPU is slow to answer, this waits with `sleep`.
pub fn start(
    hardware_id: u32,
    cpu: CpuId,
    stacks: [VirtAddr; 3],
    sleep: fn(Duration),
) -> Result<(), &'static str> {
    if hardware_id >= BROADCAST {
        return Err("no device could send it an interrupt");
    }
    let page = *TRAMPOLINE.get().ok_or("there is no RAM below 1 MiB to start it in")?;
    let code = &raw const trampoline_start;
    let length = &raw const trampoline_end as usize - code as usize;
    // SAFETY: the page is mapped, and kept from the frame allocator.
    unsafe { PhysAddr::new(page).as_ptr::<u8>().copy_from(code, length) };
    EMERGENCY_STACKS.iter().zip(&stacks[1..]).for_each(|(slot, top)| slot.store(top.get(), SeqCst));
    GUEST.store(cpu.index() as u8, SeqCst);
    INVITATION.store(stacks[0].get(), SeqCst);

    let give_up = ticks_after(PATIENCE);
    let mut delay = Duration::from_micros(200);
    // A CPU that has started ignores further start-up IPIs.
    while INVITATION.load(SeqCst) != 0 && clock::ticks() < give_up {
        let irq = IrqGuard::enter();
        lapic::send_start_up(hardware_id, (page / PAGE_SIZE as u64) as u8);
        drop(irq);
        if delay < Duration::from_millis(1) {
            wait(delay)
        } else {
            sleep(delay)
        }
        delay += delay / 4;
    }
    if INVITATION.swap(0, SeqCst) == 0 {
        return Ok(());
    }
    // It must not wake later, and take the invitation of another.
    prepare([hardware_id].into_iter());
    Err("it does not answer")
}

pub(super) extern "C" fn start_secondary_cpu() -> ! {
    // SAFETY: this is the CPU's first step.
    unsafe { cpu::init(CpuId::wrapping(GUEST.load(SeqCst).into())) };
    descriptors::load(EMERGENCY_STACKS.each_ref().map(|top| VirtAddr::new(top.load(SeqCst))));
    super::init_features();
    lapic::init(&firmware::get().topology);
    crate::boot::start_secondary_cpu()
}
