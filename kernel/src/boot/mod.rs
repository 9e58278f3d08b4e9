//! Boots the kernel, from the port's first call until the first thread runs.

mod secondary;
mod system;

use core::fmt;

use pawl_abi::{CpuId, Error, Priority};
use pawl_sync::{rcu, softirq};
pub use secondary::start_cpus;
pub(crate) use secondary::start_secondary_cpu;
use spin::Once;
pub use system::run_system;

use crate::base::{BootInfo, PhysAddr, cpus, ram};
use crate::diag::{logging, shutdown, table};
use crate::mm::{self, Account, Ref, stack};
pub(crate) use crate::preempt::COUNTER_AT_START;
pub use crate::preempt::COUNTER_IN_USER_MODE;
use crate::sched::{self, Spec, Thread};
use crate::sync::Kernel;
use crate::{arch, time};

/// The `rcu` thread runs below the stock services. A thread that waits for RCU callbacks lends it more.
const RCU_PRIORITY: Priority = Priority::MIN;
/// The `softirq` threads run work that did not fit in the time allowed after an interrupt. Such work must
/// not outrank real-time threads.
const DEFERRED_PRIORITY: Priority = Priority::new(50);

static IMAGE: Once<&[u8]> = Once::new();

unsafe extern "Rust" {
    /// Defined by [`main!`](crate::main).
    safe fn pawl_main() -> !;
}

/// The bytes of `system.img`, or an empty slice if the loader gave no module.
fn image() -> &'static [u8] {
    IMAGE.get().copied().unwrap_or_default()
}

/// Says why the machine cannot be used, and switches it off.
pub fn refuse(cause: fmt::Arguments) -> ! {
    shutdown::power_off_with(format_args!("pawl: cannot boot: {cause}"))
}

/// Unwraps the result of an essential step of the boot, and calls [`refuse`] if the step has failed.
pub(crate) trait OrRefuse<T> {
    fn or_refuse(self) -> T;
}

impl<T> OrRefuse<T> for Result<T, Error> {
    fn or_refuse(self) -> T {
        self.unwrap_or_else(|error| refuse(format_args!("{error}")))
    }
}

/// The port calls this on the boot CPU. Interrupts are off, the console works, and the preemption counter
/// holds [`COUNTER_AT_START`].
pub(crate) fn start_boot_cpu(info: &BootInfo) -> ! {
    logging::init();
    ram::init(info);
    mm::frame::init(info);
    arch::init_paging(info, Account::kernel()).or_refuse();
    mm::init().or_refuse();
    arch::init(stack::permanent().or_refuse());
    let length = info.image.end.saturating_sub(info.image.start) as usize;
    // SAFETY: the port has mapped the image, and no frame of it is ever allocated.
    IMAGE.call_once(|| unsafe {
        core::slice::from_raw_parts(PhysAddr::new(info.image.start).as_ptr(), length)
    });
    shutdown::check_options();
    time::init();
    log::info!(
        "{} KiB of memory, clock at {} kHz",
        ram::total() / 1024,
        arch::clock::ticks_per_second() / 1000
    );
    sched::start_cpu().or_refuse();
    sched::spawn(Spec::new("init", Priority::MAX), || init()).or_refuse();
    sched::idle()
}

fn init() -> ! {
    time::measure_lead();
    start_cpus(&arch::smp::secondary_cpus().collect::<alloc::vec::Vec<_>>());
    cpus::online().iter().for_each(start_softirq_thread);
    serve(Spec::new("rcu", RCU_PRIORITY), rcu::work::<Kernel>);
    table::set_printer(serve(Spec::new("log", logging::PRIORITY), || {
        logging::work();
        table::print_if_requested();
    }));
    sched::current().set_affinity(cpus::online()).or_refuse();
    log::info!("{} cpus online", cpus::online().len());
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
