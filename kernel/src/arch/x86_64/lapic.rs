//! The local APIC (SDM chapter 12). It is in x2APIC mode if the CPU has that, and else in xAPIC mode.

use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use bit_field::BitField;
use pawl_abi::{CpuId, CpuSet, Error, Priority};
use pawl_firmware::{Addressing, LogicalIds};
use pawl_madt::{Polarity, Topology};
use pawl_sync::IS_SMP;
use pawl_sync::atomic::AtomicBool;
use x86::msr::{IA32_APIC_BASE, rdmsr, wrmsr};

use super::{board, cpu, trap};
use crate::arch::paging::{self, PageTable};
use crate::base::{Access, Ipi, PhysAddr, VirtAddr, cmdline, cpus};
use crate::boot::refuse;

/// A constant address, so that an access is one instruction.
const BASE: usize = 0xffff_ffff_ff00_0000;
pub(super) const END_OF_INTERRUPT: usize = BASE + Register::EndOfInterrupt as usize;
pub(super) const END_OF_INTERRUPT_MSR: u32 = Register::EndOfInterrupt.msr();

/// Whether the registers are MSRs, and not memory. It is written before any other CPU starts, so
/// `Relaxed` pairs with nothing.
pub(super) static IS_X2APIC: AtomicBool = AtomicBool::new(false);

#[inline(always)]
pub(super) fn is_x2apic() -> bool {
    IS_X2APIC.load(Relaxed)
}

/// A bit of `IA32_APIC_BASE`.
const X2APIC_MODE: u64 = 1 << 10;
const MASKED: u32 = 1 << 16;
pub(super) const DELIVER_NMI: u32 = 4 << 8;
const DELIVER_INIT: u32 = 5 << 8;
const DELIVER_START_UP: u32 = 6 << 8;
const ASSERT: u32 = 1 << 14;

#[derive(Clone, Copy)]
pub(super) enum Register {
    Id = 0x20,
    TaskPriority = 0x80,
    EndOfInterrupt = 0xb0,
    LogicalDestination = 0xd0,
    DestinationFormat = 0xe0,
    Spurious = 0xf0,
    Command = 0x300,
    Destination = 0x310,
    Timer = 0x320,
    Lint0 = 0x350,
    Lint1 = 0x360,
    InitialCount = 0x380,
    CurrentCount = 0x390,
    Divider = 0x3e0,
}

impl Register {
    /// Its number in x2APIC mode (SDM 12.12.1.2).
    const fn msr(self) -> u32 {
        0x800 + self as u32 / 16
    }

    #[inline(always)]
    pub fn read(self) -> u32 {
        // SAFETY: the APIC is mapped and in its mode, and no register that is read minds it.
        unsafe {
            if is_x2apic() {
                rdmsr(self.msr()) as u32
            } else {
                ((BASE + self as usize) as *const u32).read_volatile()
            }
        }
    }

    #[inline(always)]
    pub fn write(self, value: u32) {
        // SAFETY: the APIC is mapped and in its mode, and every vector has a handler.
        crate::trap::writing_controller(|| unsafe {
            if is_x2apic() {
                wrmsr(self.msr(), value.into())
            } else {
                ((BASE + self as usize) as *mut u32).write_volatile(value)
            }
        });
    }
}

/// Maps the registers. The CPU knows their address better than a table does.
pub(super) fn map(address_in_table: u64) -> Result<(), Error> {
    let address = address();
    if address != address_in_table {
        log::warn!("the MADT puts the local APIC at {address_in_table:#x}, not {address:#x}");
    }
    // SAFETY: only the boot CPU runs, and the page is the kernel's.
    unsafe {
        PageTable::kernel().map(
            VirtAddr::new(BASE),
            PhysAddr::new(address),
            Access::KERNEL_DEVICE,
            paging::kernel_frames(),
        )
    }
}

pub(super) fn address() -> u64 {
    // SAFETY: every CPU with long mode has the register.
    (unsafe { rdmsr(IA32_APIC_BASE) }) & (super::mmu::physical_limit() - 1) & !0xfff
}

/// The CPUs run in x2APIC mode if they have it. `x2apic=off` on the command line prevents that, unless
/// the firmware has locked the mode on.
fn wants_x2apic() -> bool {
    const HAS_X2APIC: u32 = 1 << 21;
    let leaf = |number| x86::cpuid::native_cpuid::cpuid_count(number, 0);
    let features = if leaf(0).eax >= 7 { leaf(7).edx } else { 0 };
    // SAFETY: only registers that the CPU has are asked for.
    let is_locked =
        pawl_firmware::is_x2apic_locked(features, |register| unsafe { rdmsr(register) });
    let is_wanted = cmdline::choice("x2apic", &["on", "off"]) != Some("off");
    is_locked || (is_wanted && leaf(1).ecx & HAS_X2APIC != 0)
}

/// Enables the boot CPU's local APIC. It is in x2APIC mode only if the firmware has left it so.
pub(super) fn init_boot_cpu(topology: &Topology) {
    // SAFETY: every CPU with long mode has the register.
    let is_on = unsafe { rdmsr(IA32_APIC_BASE) } & X2APIC_MODE != 0;
    IS_X2APIC.store(is_on && wants_x2apic(), Relaxed);
    init(topology);
}

/// Puts the boot CPU into the mode that all CPUs will run in. This comes after the timer's
/// calibration, because QEMU 10 aborts under icount if the timer's count is read as an MSR.
pub(super) fn enter_final_mode(topology: &Topology) {
    if wants_x2apic() {
        IS_X2APIC.store(true, Relaxed);
        init(topology);
        log::info!("the local APICs are in x2APIC mode");
    }
}

/// The logical ids of the CPUs that have started, which are `cpus`.
pub(super) fn logical_ids(cpus: CpuSet) -> LogicalIds {
    board::addressing().assign(cpus.iter().map(|cpu| cpu::hardware_id(cpu) as u8))
}

/// The destination that names exactly `cpus`, which [can be reached](super::Pin::can_reach_all). It is
/// a logical one if they are several.
pub(super) fn destination(cpus: CpuSet) -> u32 {
    let destination = if cpus.has_several() {
        logical_ids(cpus::online()).destination(cpus).map(u32::from)
    } else {
        cpus.iter().next().map(cpu::hardware_id)
    };
    destination.expect("the CPUs can be reached")
}

/// Enables this CPU's local APIC.
pub(super) fn init(topology: &Topology) {
    const GLOBALLY_ENABLED: u64 = 1 << 11;
    const SOFTWARE_ENABLED: u32 = 1 << 8;
    const FLAT_MODEL: u32 = u32::MAX;
    const CLUSTER_MODEL: u32 = u32::MAX >> 4;
    const DIVIDE_BY_ONE: u32 = 0b1011;
    // SAFETY: the way out of x2APIC mode leads through the disabled state, and the way in through xAPIC
    // mode (SDM 12.12.5).
    unsafe {
        let base = rdmsr(IA32_APIC_BASE);
        let was_x2apic = base & X2APIC_MODE != 0;
        if was_x2apic && !is_x2apic() {
            wrmsr(IA32_APIC_BASE, base & !(X2APIC_MODE | GLOBALLY_ENABLED));
        }
        if !(was_x2apic && is_x2apic()) {
            wrmsr(IA32_APIC_BASE, base & !X2APIC_MODE | GLOBALLY_ENABLED);
        }
        if is_x2apic() {
            wrmsr(IA32_APIC_BASE, base | X2APIC_MODE | GLOBALLY_ENABLED);
        }
    }
    let id = Register::Id.read() >> if is_x2apic() { 0 } else { 24 };
    if id >= super::smp::BROADCAST {
        refuse(format_args!(
            "the boot CPU has APIC id {id}, to which no device can send an interrupt"
        ));
    }
    cpu::local(cpu::id()).apic_id.store(id as u8, SeqCst);
    Register::Spurious.write(SOFTWARE_ENABLED | u32::from(trap::SPURIOUS));
    Register::TaskPriority.write(0);
    if !is_x2apic() {
        let is_clustered = board::addressing() == Addressing::Cluster;
        Register::DestinationFormat.write(if is_clustered { CLUSTER_MODEL } else { FLAT_MODEL });
        let logical_id = logical_ids(CpuSet::first_n(cpu::id().index() + 1)).of(cpu::id());
        Register::LogicalDestination.write(u32::from(logical_id) << 24);
    }
    Register::Divider.write(DIVIDE_BY_ONE);
    Register::Timer.write(trap::TIMER.into());

    let uid = topology.cpus.iter().find(|cpu| cpu.apic_id == id).map(|cpu| cpu.uid);
    for (lint, register) in (0..).zip([Register::Lint0, Register::Lint1]) {
        let mut nmis = topology.local_nmis.iter();
        let nmi = nmis.find(|nmi| nmi.lint == lint && (nmi.uid.is_none() || nmi.uid == uid));
        register.write(
            nmi.map_or(MASKED, |nmi| *{ DELIVER_NMI }.set_bit(13, nmi.polarity == Polarity::Low)),
        );
    }
}

/// Tells the controller that the interrupt in service has been handled.
#[inline(always)]
pub(super) fn end_of_interrupt() {
    Register::EndOfInterrupt.write(0);
}

/// Tells the controller the priority of the running thread, for lowest-priority delivery.
pub fn set_task_priority(priority: Priority) {
    const _: () = assert!(u8::MAX / 2 < trap::FIRST_DEVICE);
    Register::TaskPriority.write(u32::from(priority.get() / 2));
}

pub(super) fn accepting_only_kicks(wait: impl FnOnce()) {
    let priority = Register::TaskPriority.read();
    Register::TaskPriority.write(u32::from(trap::KICK) - 1);
    wait();
    Register::TaskPriority.write(priority);
}

fn issue(command: u32) {
    Register::Command.write(command | ASSERT);
}

/// Interrupts must be off. An NMI in between does no harm, since its handler names no destination.
fn issue_to(apic_id: u32, command: u32) {
    const BEING_SENT: usize = 12;
    if is_x2apic() {
        // SAFETY: every vector has a handler. A write to this MSR can overtake earlier stores, unless
        // these fences stand between them (SDM 12.12.3).
        return crate::trap::writing_controller(|| unsafe {
            core::arch::asm!("mfence", "lfence", options(nostack, preserves_flags));
            wrmsr(Register::Command.msr(), u64::from(apic_id) << 32 | u64::from(command | ASSERT));
        });
    }
    while Register::Command.read().get_bit(BEING_SENT) {
        core::hint::spin_loop();
    }
    Register::Destination.write(apic_id << 24);
    issue(command);
}

/// Interrupts `cpu`, which sees all that the caller wrote before. Interrupts must be off. An NMI
/// handler may call it for its own CPU.
pub fn send(cpu: CpuId, ipi: Ipi) {
    const TO_SELF: u32 = 1 << 18;
    let vector = u32::from(match ipi {
        Ipi::Reschedule => trap::RESCHEDULE,
        Ipi::Call => trap::CALL,
        Ipi::Kick => trap::KICK,
        Ipi::Timer => trap::TIMER,
    });
    // The CPU keeps stores in order, but the compiler does so only for volatile ones.
    core::sync::atomic::compiler_fence(SeqCst);
    if !IS_SMP || cpu == cpu::id() {
        issue(TO_SELF | vector)
    } else {
        issue_to(cpu::hardware_id(cpu), vector)
    }
}

/// Sends an NMI to every other online CPU.
pub fn stop_others() {
    for cpu in cpus::online().without(cpu::id()).iter() {
        issue_to(cpu::hardware_id(cpu), DELIVER_NMI);
    }
}

pub(super) fn send_init(apic_id: u32) {
    issue_to(apic_id, DELIVER_INIT);
}

pub(super) fn send_start_up(apic_id: u32, page: u8) {
    issue_to(apic_id, DELIVER_START_UP | u32::from(page));
}
