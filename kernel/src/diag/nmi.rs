//! Non-maskable interrupts. An NMI can arrive while any lock is held, so its handler cannot log. The
//! handler sends its own CPU an ordinary interrupt, which raises a softirq that writes the report.

use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::CpuId;
use pawl_sync::atomic::{AtomicBool, AtomicU64};
use pawl_sync::per_cpu;
use spin::Once;

use crate::arch;
use crate::base::Ipi;
use crate::sync::{PerCpu, Softirq};

struct Nmis {
    count: AtomicU64,
    is_unreported: AtomicBool,
}

static NMIS: PerCpu<Nmis> =
    per_cpu!(Nmis { count: AtomicU64::new(0), is_unreported: AtomicBool::new(false) });
static HANDLER: Once<fn()> = Once::new();
static REPORTER: Softirq = Softirq::new(|| {
    if arch::board::is_table_requested() {
        return super::table::request();
    }
    let cpu = arch::cpu::id();
    log::info!("NMI on cpu {cpu}, {} so far", nmi_count(cpu));
});

/// Has `handler` called for each NMI, instead of logging a record. Only the first call counts.
pub fn set_nmi_handler(handler: fn()) {
    HANDLER.call_once(|| handler);
}

/// The NMIs that `cpu` has taken.
pub fn nmi_count(cpu: CpuId) -> u64 {
    NMIS.of(cpu).count.load(SeqCst)
}

pub(crate) fn handle_nmi() {
    let cpu = arch::cpu::id();
    NMIS.of(cpu).count.fetch_add(1, SeqCst);
    if let Some(handler) = HANDLER.get() {
        return handler();
    }
    NMIS.of(cpu).is_unreported.store(true, SeqCst);
    arch::smp::send(cpu, Ipi::Call);
}

pub(crate) fn report_nmis() {
    if NMIS.of(arch::cpu::id()).is_unreported.swap(false, SeqCst) {
        REPORTER.raise();
    }
}
