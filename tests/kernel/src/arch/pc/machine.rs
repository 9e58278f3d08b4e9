//! Tests that need a certain machine, or that leave it in a state for the monitor to look at.

use alloc::boxed::Box;
use core::sync::atomic::fence;

use pawl_kernel::arch::interrupts::{isa_line, pci_line};
use pawl_kernel::arch::paging::PageTable;
use pawl_kernel::base::{Access, PhysAddr, VirtAddr, cmdline, cpus};
use pawl_kernel::diag::nmi;
use pawl_kernel::mm::Account;
use pawl_kernel::sync::{Kernel, SpinLock};
use pawl_kernel::{boot, sched, smp, time};

use super::*;

tests![triple_fault, routes, nmis, silent_cpu, apic_mode, second_io_apic];

fn triple_fault() {
    // SAFETY: without an interrupt table the exception resets the machine.
    unsafe { asm!("lidt [{}]", "ud2", in(reg) &[0u8; 10], options(noreturn)) };
}

/// Programs routes of every kind, and keeps each CPU at a known priority.
fn routes() {
    let (first, last) = (CpuSet::only(cpu(0)), CpuSet::only(cpu(cpus() - 1)));
    let pci = pci_line(3, 0, 0).expect("q35 has a PCI bus");
    let isa = |irq| isa_line(irq).expect("a PC has ISA lines");
    let lines = [
        (isa(0), route(Delivery::Fixed, first)),
        (isa(3), route(Delivery::Fixed, last)),
        (isa(6), route(Delivery::Lowest, cpus::online())),
        (isa(7), route(Delivery::Fixed, CpuSet::first_n(cpus().min(2)))),
        (isa(9), route(Delivery::Fixed, first)),
        (pci, route(Delivery::Fixed, first)),
    ];
    for (wiring, route) in lines {
        let request = Request { wiring, route, shared: false, acknowledges: false };
        core::mem::forget(irq::register(&request, Counter::leak()).expect("the line is free"));
    }
    for index in 1..cpus() {
        let priority = if index == cpus() - 1 { 64 } else { 128 };
        sched::spawn(at(priority).on(cpu(index)), rest_until_killed)
            .expect("there is room for a thread");
    }
    // Each CPU has begun to reschedule, and then it has finished.
    pawl_sync::rcu::synchronize::<Kernel>();
    smp::call(cpus::online(), &|| ());
    println!("routes are set");
    rest_until_killed();
}

/// The monitor's `nmi` reaches every CPU, each of which then contends for a lock from its handler.
fn nmis() {
    static LOCK: SpinLock<Pair> = SpinLock::new(Pair::new());
    nmi::set_nmi_handler(|| {
        assert!(pawl_kernel::preempt::context().in_nmi());
        (0..100).for_each(|_| LOCK.lock().bump());
    });
    println!("waiting for an NMI with interrupts off");
    let irq = IrqGuard::enter();
    spin_until(|| cpus::online().iter().all(|cpu| nmi::nmi_count(cpu) == 1));
    drop(irq);
    pawl_sync::rcu::synchronize::<Kernel>();
    assert_eq!(LOCK.lock().get(), 100 * cpus() as u64);
}

/// For icount, where the kernel's patience passes at once.
fn silent_cpu() {
    let before = cpus::online();
    boot::start_cpus(&[77, 300]);
    assert_eq!(cpus::online(), before);
    on_every_cpu(|| time::sleep_for(micros(10)));
}

/// Every CPU is in x2APIC mode if it has that and the command line allows it, and takes IPIs in its mode.
fn apic_mode() {
    const HAS_X2APIC: u32 = 1 << 21;
    const APIC_BASE: u32 = 0x1b;
    const X2APIC_MODE: u32 = 1 << 10;
    let has_x2apic = core::arch::x86_64::__cpuid(1).ecx & HAS_X2APIC != 0;
    let is_expected = has_x2apic && cmdline::option("x2apic") != Some("off");
    let answers = AtomicU64::new(0);
    smp::call(cpus::online(), &|| {
        let base: u32;
        // SAFETY: every CPU with long mode has the register, and reading it changes nothing.
        unsafe { asm!("rdmsr", in("ecx") APIC_BASE, out("eax") base, out("edx") _) };
        assert_eq!(base & X2APIC_MODE != 0, is_expected);
        answers.fetch_add(1, SeqCst);
    });
    println!("{} cpus, x2APIC mode: {is_expected}", answers.into_inner());
}

/// On `microvm`, the virtio transports raise the inputs of the second I/O APIC. This asks a legacy
/// entropy device for a byte (Virtio 1.2, section 4.2.4).
fn second_io_apic() {
    const TRANSPORTS: u64 = 0xfeb0_0000;
    const ENTROPY: u32 = 4;
    #[repr(C, align(4096))]
    struct Ring([u16; 4096]);

    let page = |index: u32| VirtAddr::new(0xffff_ffff_fe00_0000 + index as usize * 4096);
    for index in 0..3 {
        let registers = PhysAddr::new(TRANSPORTS + u64::from(index) * 4096);
        // SAFETY: nothing else uses these addresses.
        unsafe {
            PageTable::kernel().map(
                page(index),
                registers,
                Access::KERNEL_DEVICE,
                Account::kernel(),
            )
        }
        .expect("it is free");
    }
    let register = |transport: u32, offset: usize| {
        (page(0).get() + transport as usize * 512 + offset) as *mut u32
    };
    // SAFETY: it is mapped.
    let is_entropy =
        |&transport: &u32| unsafe { register(transport, 8).read_volatile() } == ENTROPY;
    let transport = (0..24).find(is_entropy).expect("the machine has an entropy device");
    let (line, counter) = (24 + transport, Counter::leak());
    let request = Request {
        acknowledges: true,
        ..request(line, Trigger::Level, route(Delivery::Fixed, CpuSet::only(cpu(1))))
    };
    let _registration = irq::register(&request, counter).expect("the second I/O APIC has the line");

    // One descriptor, for a byte that the device writes at the ring's end, and one available entry.
    let ring = Box::leak(Box::new(Ring([0; 4096])));
    let address = PhysAddr::of(ring).get();
    let descriptor = [0, 16, 32, 48].map(|shift| ((address + 8000) >> shift) as u16);
    ring.0[..10].copy_from_slice(&[&descriptor[..], &[1, 0, 2, 0, 0, 1]].concat());
    fence(SeqCst);
    let steps = [
        (0x70, 3),
        (0x28, 4096),
        (0x30, 0),
        (0x38, 1),
        (0x3c, 4096),
        (0x40, (address >> 12) as u32),
        (0x70, 7),
        (0x50, 0),
    ];
    // SAFETY: the device touches only the ring.
    steps
        .into_iter()
        .for_each(|(offset, value)| unsafe { register(transport, offset).write_volatile(value) });
    until(|| counter.get() > 0);
    println!("gsi {line} counts {:?}", &counts(line)[..cpus()]);
}
