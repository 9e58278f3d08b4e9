//! Starting the other CPUs, one at a time.

use pawl_abi::{CpuId, MAX_CPUS};
use pawl_sync::IS_SMP;

use super::OrRefuse;
use crate::base::cpus;
use crate::mm::stack;
use crate::sync::Completion;
use crate::{arch, sched, time};

static ARRIVED: Completion = Completion::new();

/// Starts the CPUs with these hardware ids, and reports each that has to be left out.
pub fn start_cpus(hardware_ids: &[u32]) {
    if !IS_SMP {
        if let others @ 1.. = hardware_ids.len() {
            log::info!("this is a uniprocessor kernel: it uses 1 of {} cpus", others + 1);
        }
        return;
    }
    arch::smp::prepare(hardware_ids.iter().copied());
    let mut unused_stacks = None;
    for (position, &id) in hardware_ids.iter().enumerate() {
        let Some(cpu) = CpuId::new(cpus::online().len()) else {
            let rest = hardware_ids.len() - position;
            return log::warn!("{rest} cpus are left out: the limit is {MAX_CPUS}");
        };
        let stacks = unused_stacks.take().or_else(|| stack::permanent().ok());
        let started = stacks.ok_or("out of memory");
        match started.and_then(|stacks| arch::smp::start(id, cpu, stacks, time::sleep_for)) {
            Ok(()) => ARRIVED.wait(),
            Err(cause) => {
                log::warn!("the cpu with id {id} is left out: {cause}");
                unused_stacks = stacks;
            }
        }
    }
}

/// The port calls this on each of the other CPUs, in the same state as for `start_boot_cpu`.
pub(crate) fn start_secondary_cpu() -> ! {
    sched::start_cpu().or_refuse();
    ARRIVED.complete();
    sched::idle()
}
