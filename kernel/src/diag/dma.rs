//! What the log says about devices that access memory.

use core::fmt;
use core::time::Duration;

use pawl_abi::{CpuId, CpuSet, Delivery, Error, Priority};

use crate::base::DmaFault;
use crate::object::system;
use crate::sched::{self, Spec};
use crate::sync::{Completion, IrqGuard};
use crate::{arch, irq, time};

/// The least time between two reports. The IOMMU is silent until its records are emptied, so a device
/// that strays without pause causes no more interrupts than reports.
const INTERVAL: Duration = Duration::from_millis(100);

static FAULTED: Completion = Completion::new();

/// Logs which drivers are trusted with all memory, and has the IOMMU's faults logged from now on.
pub fn start() -> Result<(), Error> {
    for process in &system().processes {
        if process.masters.iter().any(|master| !master.is_confined()) {
            log::info!(
                "`{}` is trusted: without an IOMMU, its device can reach all memory",
                process.spec.name
            );
        }
    }
    let mut has_iommu = false;
    for wiring in arch::pci::fault_lines() {
        let route = irq::Route::new(Delivery::Fixed, CpuSet::only(CpuId::BOOT))?;
        let request = irq::Request { wiring: wiring?, route, shared: false, acknowledges: false };
        core::mem::forget(irq::register(&request, &wake_reporter)?);
        has_iommu = true;
    }
    if has_iommu {
        sched::spawn(Spec::new("iommu", Priority::MIN), || report_faults())?;
    }
    Ok(())
}

fn wake_reporter(_: &mut IrqGuard) -> bool {
    FAULTED.complete();
    true
}

fn report_faults() -> ! {
    loop {
        arch::pci::take_faults(&mut report);
        time::sleep_for(INTERVAL);
        FAULTED.wait();
    }
}

fn report(DmaFault { requester, page, is_write }: DmaFault) {
    let mut processes = system().processes.iter();
    let driver = processes.find(|it| it.masters.iter().any(|master| master.is(requester)));
    let driver =
        fmt::from_fn(|f| driver.iter().try_for_each(|it| write!(f, " of `{}`", it.spec.name)));
    let access = if is_write { "write to" } else { "read from" };
    log::warn!("the IOMMU blocked a {access} {page:#x} by device {requester}{driver}");
}
