//! From the port's first steps to the first thread.

use core::fmt;
use core::ops::Range;

use pawl_abi::syscall::PAGE_SIZE;
use pawl_abi::{CpuId, Priority};
use pawl_sync::{rcu, softirq};
use spin::Once;

use crate::diagnosis::table;
use crate::mm::{self, OrRefuse, PhysAddr, Ranges, Ref};
use crate::sched::{self, Spec, Thread};
use crate::sync::Kernel;
use crate::{arch, logging, shutdown, smp, time};

/// Below the stock services. Whoever needs the callbacks done lends this thread its priority.
const RCU_PRIORITY: Priority = Priority::MIN;
/// For work that overflowed its budget, and so must not outrank real-time threads.
const DEFERRED_PRIORITY: Priority = Priority::new(50);

/// What the boot loader has told the port. Addresses are physical.
pub(crate) struct BootInfo {
    pub ram: Ranges,
    /// The kernel itself, and whatever else the port keeps.
    pub occupied: [Range<u64>; 2],
    /// `system.img`, or an empty range.
    pub image: Range<u64>,
}

impl BootInfo {
    pub fn new() -> Self {
        Self { ram: Ranges::new(), occupied: [0..0, 0..0], image: 0..0 }
    }

    pub fn image_pages(&self) -> Range<u64> {
        let page = PAGE_SIZE as u64;
        self.image.start / page * page..self.image.end.saturating_add(page - 1) / page * page
    }
}

static IMAGE: Once<&[u8]> = Once::new();

unsafe extern "Rust" {
    /// Defined by [`main!`](crate::main).
    safe fn pawl_main() -> !;
}

/// The bytes of `system.img`, which are none if the loader gave no module.
pub(crate) fn image() -> &'static [u8] {
    IMAGE.get().copied().unwrap_or_default()
}

/// Says why the machine cannot be used, and switches it off.
pub fn refuse(cause: fmt::Arguments) -> ! {
    shutdown::power_off_with(format_args!("pawl: cannot boot: {cause}"))
}

/// The port calls this with interrupts off, its console working and the counter at its start.
pub(crate) fn start_boot_cpu(info: &BootInfo) -> ! {
    logging::init();
    mm::frame::init(info);
    arch::init(info);
    let length = info.image.end.saturating_sub(info.image.start) as usize;
    // SAFETY: the port has mapped the image, and no frame of it is ever allocated.
    IMAGE.call_once(|| unsafe {
        core::slice::from_raw_parts(PhysAddr::new(info.image.start).as_ptr(), length)
    });
    time::init();
    log::info!(
        "{} KiB of memory, clock at {} kHz",
        mm::frame::total() / 1024,
        arch::clock::ticks_per_second() / 1000
    );
    sched::start_cpu().or_refuse();
    sched::spawn(Spec::new("init", Priority::MAX), || init()).or_refuse();
    sched::idle()
}

/// The port calls this on every other CPU, in the same state.
pub(crate) fn start_secondary_cpu() -> ! {
    sched::start_cpu().or_refuse();
    smp::report_arrival();
    sched::idle()
}

fn init() -> ! {
    time::measure_lead();
    smp::start_cpus(&arch::smp::secondary_cpus().collect::<alloc::vec::Vec<_>>());
    smp::online().iter().for_each(start_softirq_thread);
    serve(Spec::new("rcu", RCU_PRIORITY), rcu::work::<Kernel>);
    table::set_printer(serve(Spec::new("log", logging::PRIORITY), || {
        logging::work();
        table::print_if_requested();
    }));
    sched::current().set_affinity(smp::online()).or_refuse();
    log::info!("{} cpus online", smp::online().len());
    pawl_main()
}

fn start_softirq_thread(cpu: CpuId) {
    serve(Spec::new("softirq", DEFERRED_PRIORITY).on(cpu), softirq::work::<Kernel>);
}

fn serve(spec: Spec, work: fn()) -> Ref<Thread> {
    sched::spawn(spec, move || {
        loop {
            work()
        }
    })
    .or_refuse()
}
