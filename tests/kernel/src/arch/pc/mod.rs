//! The tests that need a PC. Most raise ISA lines through QEMU's `pc-testdev`.

pub mod interrupts;
pub mod machine;
pub mod steering;

use core::arch::asm;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::image::{Polarity, Trigger};
use pawl_abi::{CpuSet, Delivery, Gsi, MAX_CPUS};
use pawl_kernel::arch::board::Ports;
use pawl_kernel::base::Wiring;
use pawl_kernel::irq::{self, Request, Route};
use pawl_kernel::sync::IrqGuard;

use super::rest_until_killed;
use crate::support::*;

fn set_line(line: u32, is_raised: bool) {
    let port = Ports::new(0x2000, 0x20ff).and_then(|ports| ports.locate(line.into(), 1));
    port.expect("the device has the line").write(is_raised.into(), |write| write());
}

fn pulse(line: u32) {
    set_line(line, true);
    set_line(line, false);
}

fn route(delivery: Delivery, cpus: CpuSet) -> Route {
    Route::new(delivery, cpus).expect("the route is possible")
}

fn request(line: u32, trigger: Trigger, route: Route) -> Request {
    let wiring = Wiring { gsi: Gsi(line), trigger, polarity: Polarity::High };
    Request { wiring, route, shared: false, acknowledges: false }
}

/// The interrupts that the hardware has delivered to each CPU.
fn counts(line: u32) -> [u64; MAX_CPUS] {
    irq::info_from(Gsi(line))
        .filter(|info| info.gsi == line)
        .expect("the line has a handler")
        .counts
}

/// A handler that counts, and claims every interrupt.
struct Counter(AtomicU64);

impl Counter {
    fn leak() -> &'static Self {
        alloc::boxed::Box::leak(Self(AtomicU64::new(0)).into())
    }

    fn get(&self) -> u64 {
        self.0.load(SeqCst)
    }

    /// Raises an edge, and waits until it has arrived on at least `cpus` CPUs.
    fn pulse_and_wait(&self, line: u32, cpus: u64) {
        let before = self.get();
        pulse(line);
        spin_until(|| self.get() >= before + cpus);
    }
}

impl irq::Handler for Counter {
    fn handle(&self, _: &mut IrqGuard) -> bool {
        self.0.fetch_add(1, SeqCst);
        true
    }
}
