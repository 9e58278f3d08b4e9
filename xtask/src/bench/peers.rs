//! What other kernels take for the same work, and what Pawl sets itself.
//!
//! The peers' figures are guest instructions on QEMU 7.2, `-M q35 -cpu max -smp 1 -icount
//! shift=0,sleep=off`, from user space:
//!
//! - seL4 16.0.0-dev (commit 1326364b), gcc 12.2 `-O2`, release, fast path on, no Meltdown
//!   mitigation. SMP with MCS is its real-time multiprocessor build, and the fair peer.
//! - Linux 6.1.195 `PREEMPT_RT` from Debian, mitigations and accounting off, `SCHED_FIFO`, with
//!   futexes for IPC. Its load is hackbench for `timer.lateness`, and for `lateness.*` that many lower
//!   threads that wake at one instant.

use super::results::Row;

/// The peers, in the order of [`Yardstick::peers`].
pub const PEERS: [&str; 3] = ["seL4 SMP+MCS", "seL4 1-CPU", "Linux RT"];

/// The most that lower threads may delay the top one, at its release or within a job.
pub const LATENCY_TARGET: u64 = 1_600;

/// The one comparison that is not like for like.
pub const LONG_MESSAGE_NOTE: &str = "In ipc.round_trip_64b, seL4 carries 40 bytes each way.";

/// Which figure of a row counts.
#[derive(Clone, Copy, PartialEq)]
pub enum Figure {
    Median,
    Max,
}

impl Figure {
    pub fn of(self, row: &Row) -> u64 {
        match self {
            Self::Median => row.median,
            Self::Max => row.max,
        }
    }

    /// The name under which this figure of the row `name` is shown.
    pub fn label(self, name: &str) -> String {
        match self {
            Self::Median => name.to_owned(),
            Self::Max => format!("{name} (max)"),
        }
    }
}

/// What one figure is measured against.
pub struct Yardstick {
    pub name: &'static str,
    pub figure: Figure,
    /// The most that Pawl should take, if the row has a target.
    pub target: Option<u64>,
    pub peers: [Option<u64>; 3],
}

/// A 0 stands for no target, or for a figure that a peer does not have.
const fn yardstick(name: &'static str, figure: Figure, target: u64, peers: [u64; 3]) -> Yardstick {
    const fn known(figure: u64) -> Option<u64> {
        if figure == 0 { None } else { Some(figure) }
    }
    let peers = [known(peers[0]), known(peers[1]), known(peers[2])];
    Yardstick { name, figure, target: known(target), peers }
}

/// A full run in instructions has a row for each of these.
pub const YARDSTICKS: [Yardstick; 37] = {
    use Figure::{Max, Median};
    [
        yardstick("syscall.null", Median, 80, [138, 83, 313]),
        yardstick("ipc.round_trip", Median, 400, [762, 467, 7_272]),
        yardstick("ipc.round_trip_64b", Median, 400, [2_844, 1_653, 0]),
        yardstick("ipc.equal", Median, 400, [0; 3]),
        yardstick("ipc.alternating", Median, 450, [0; 3]),
        yardstick("ipc.float", Median, 600, [0; 3]),
        yardstick("ipc.lower", Median, 600, [0; 3]),
        yardstick("ipc.lowest_route", Median, 600, [0; 3]),
        yardstick("ipc.budget", Median, 600, [762, 0, 0]),
        yardstick("ipc.timeout", Median, 600, [0; 3]),
        yardstick("ipc.budget_lower", Median, 750, [0; 3]),
        yardstick("ipc.lowest_route_lower", Median, 750, [0; 3]),
        yardstick("ipc.bytes.1", Median, 1_000, [0; 3]),
        yardstick("ipc.bytes.256", Median, 1_200, [0; 3]),
        yardstick("ipc.bytes.1024", Median, 2_000, [0; 3]),
        yardstick("wake.notify", Median, 280, [881, 536, 0]),
        yardstick("wake.semaphore", Median, 400, [0, 0, 2_581]),
        yardstick("sched.yield", Median, 200, [601, 258, 1_500]),
        yardstick("irq.to_user", Median, 280, [697, 373, 0]),
        yardstick("irq.to_user.dearest", Median, 480, [0; 3]),
        yardstick("mutex.uncontended", Median, 25, [0, 0, 129]),
        yardstick("mutex.handover", Median, 600, [0, 0, 4_545]),
        yardstick("timer.lateness", Median, 1_000, [0, 0, 3_189]),
        yardstick("timer.lateness", Max, LATENCY_TARGET, [0, 0, 7_118]),
        yardstick("lateness.100_threads", Max, LATENCY_TARGET, [0, 0, 82_257]),
        yardstick("lateness.1000_threads", Max, LATENCY_TARGET, [0, 0, 779_062]),
        yardstick("lateness.4000_threads", Max, LATENCY_TARGET, [0, 0, 2_068_697]),
        yardstick("lateness.at_150", Max, 25_000, [0; 3]),
        yardstick("stolen.in_job", Max, LATENCY_TARGET, [0; 3]),
        yardstick("inversion.spawn", Max, 15_000, [0; 3]),
        yardstick("inversion.allocate", Max, 15_000, [0; 3]),
        yardstick("inversion.map", Max, 15_000, [0; 3]),
        yardstick("inversion.println", Max, 15_000, [0; 3]),
        yardstick("thread.spawn_join", Median, 15_000, [0, 0, 52_582]),
        yardstick("kernel.text", Median, 0, [100_705, 75_753, 0]),
        yardstick("rcu.read", Median, 6, [0; 3]),
        yardstick("latency.interrupts_off", Max, 2_000, [0; 3]),
    ]
};

/// Where [`PEERS`] has the peer of the uniprocessor build.
pub const UNIPROCESSOR_PEER: usize = 1;

/// The medians for which the uniprocessor build has a lower target.
const UNIPROCESSOR_TARGETS: [(&str, u64); 6] = [
    ("ipc.round_trip", 330),
    ("irq.to_user", 240),
    ("wake.notify", 230),
    ("wake.semaphore", 340),
    ("sched.yield", 170),
    ("mutex.uncontended", 12),
];

impl Yardstick {
    /// The target of one of the two builds.
    pub fn target_of(&self, uniprocessor: bool) -> Option<u64> {
        let own = UNIPROCESSOR_TARGETS.iter().find(|(name, _)| uniprocessor && *name == self.name);
        own.map(|&(_, target)| target).or(self.target)
    }
}

/// Whether a row is the worst case under the hardest loads. Its target is a promise.
pub fn is_worst_case(name: &str) -> bool {
    ["lateness.", "stolen.", "inversion."].iter().any(|group| name.starts_with(group))
}

/// What the manual promises for a worst case.
pub fn bound(name: &str) -> Option<u64> {
    yardsticks(name).find_map(|yardstick| yardstick.target)
}

/// The yardsticks of a row.
pub fn yardsticks(name: &str) -> impl Iterator<Item = &'static Yardstick> {
    YARDSTICKS.iter().filter(move |yardstick| yardstick.name == name)
}
