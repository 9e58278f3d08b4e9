//! The in-kernel tests. `test=GROUP` or `test=NAME` on the command line chooses them, several with
//! commas between. A test that fails panics.

#![no_std]
#![no_main]

extern crate alloc;

#[macro_use]
mod support;

mod arch;
mod atomics;
mod bench;
mod context;
mod crashes;
mod inheritance;
mod misuse;
mod rcu;
mod scheduling;
mod sleeping;
mod spinning;
mod timing;
mod torture;

use pawl_abi::{CpuId, CpuSet};
use pawl_kernel::base::cmdline;
use pawl_kernel::diag::shutdown;
use pawl_kernel::{boot, sched};

type Test = (&'static str, fn());

/// The groups whose tests can run one after another.
const GROUPS: &[(&str, &[Test])] = &[
    ("context", context::TESTS),
    ("spinning", spinning::TESTS),
    ("sleeping", sleeping::TESTS),
    ("inheritance", inheritance::TESTS),
    ("rcu", rcu::TESTS),
    ("scheduling", scheduling::TESTS),
    ("timing", timing::TESTS),
];

/// The tests that need a boot to themselves.
const SINGLES: &[&[Test]] = &[
    crashes::TESTS,
    misuse::TESTS,
    &[
        ("atomics", atomics::run),
        ("stall", rcu::stall),
        ("old-age", timing::old_age),
        ("torture", torture::run),
        ("bench", bench::run),
    ],
];

pawl_kernel::main!(run);

fn run() -> ! {
    sched::current().set_affinity(CpuSet::only(CpuId::BOOT)).expect("the boot CPU is online");
    for wanted in cmdline::option("test").unwrap_or_default().split(',') {
        let groups = || GROUPS.iter().chain(arch::GROUPS);
        let group = groups().find(|(name, _)| *name == wanted).map(|(_, tests)| *tests);
        let mut all =
            groups().map(|(_, tests)| tests).chain(SINGLES).chain(arch::SINGLES).copied().flatten();
        let single =
            all.find(|(name, _)| name.replace('_', "-") == wanted).map(core::slice::from_ref);
        let Some(tests) = group.or(single) else {
            boot::refuse(format_args!("there is no test or group `{wanted}`"));
        };
        for (name, test) in tests {
            test();
            println!("selftest: {} passed", name.replace('_', "-"));
        }
        if group.is_some() {
            println!("selftest: all {} of {wanted} passed", tests.len());
        }
    }
    shutdown::power_off()
}
