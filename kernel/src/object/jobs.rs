//! What a process's periodic jobs have taken. A job lasts from one `NextPeriod` of a thread to its next.
//!
//! The figures outlast restarts. They are statistics, so `Relaxed` pairs with nothing.

use core::sync::atomic::Ordering::Relaxed;

use pawl_abi::Instant;
use pawl_abi::info::ProcessTimes;
use pawl_sync::atomic::AtomicU64;

use super::Process;
use crate::sched::{self, Release};

/// The least nanoseconds between two records about one process's missed releases.
const REPORT_INTERVAL: u64 = 1_000_000_000;

#[derive(Default)]
pub(super) struct Jobs {
    count: AtomicU64,
    missed: AtomicU64,
    longest_execution: AtomicU64,
    longest_response: AtomicU64,
    release: AtomicU64,
    next_report: AtomicU64,
}

impl Jobs {
    pub fn begin_run(&self) {
        self.release.store(0, Relaxed);
    }

    pub fn describe(&self, times: &mut ProcessTimes) {
        (times.jobs, times.missed) = (self.count.load(Relaxed), self.missed.load(Relaxed));
        times.longest_execution = self.longest_execution.load(Relaxed);
        times.longest_response = self.longest_response.load(Relaxed);
        times.release = self.release.load(Relaxed);
    }
}

impl Process {
    /// Counts the calling thread's job, which was released at `released` and ends `now`.
    #[inline(always)]
    pub fn count_job(&self, released: Instant, now: Instant, period: u64, next: Release) {
        if self.spec.period != period && self.spec.period != 0 {
            return;
        }
        let (thread, jobs) = (sched::current(), &self.jobs);
        let used = thread.cpu_time();
        jobs.release.store(next.at.as_nanos(), Relaxed);
        // What a thread does before its first wait is no job.
        if let began @ 1.. = thread.user.job_began.swap(used.max(1), Relaxed) {
            jobs.count.fetch_add(1, Relaxed);
            jobs.missed.fetch_add(next.missed, Relaxed);
            jobs.longest_execution.fetch_max(used.saturating_sub(began), Relaxed);
            jobs.longest_response
                .fetch_max(now.as_nanos().saturating_sub(released.as_nanos()), Relaxed);
        }
    }

    /// Whether a missed release may be logged now. If so, the next may not be for a while.
    pub fn may_report_miss(&self, now: Instant) -> bool {
        let now = now.as_nanos();
        let postpone = |due| (due <= now).then(|| now.saturating_add(REPORT_INTERVAL));
        self.jobs.next_report.fetch_update(Relaxed, Relaxed, postpone).is_ok()
    }
}
