//! The latency probe, which is built with the feature `latency-probe`. It finds the longest *stretches*,
//! or spans of time, with interrupts off and with preemption off, like Linux's `irqsoff` and `preemptoff`
//! tracers. It is meant for QEMU's icount mode, in which the CPUs take turns to run.
//!
//! The probe keeps a clock for each CPU, to leave out the other CPUs' turns. That clock stops inside the
//! probe. It also skips the time between two calls of the probe if another CPU has called the probe in
//! between. A stretch therefore excludes other CPUs' turns and waits for spinlocks, but includes the
//! cost of calling the probe. If another CPU takes a turn without calling the probe, the turn goes
//! unnoticed, so the figures can be too high on several CPUs.

#[cfg(feature = "latency-probe")]
pub use measuring::{changed, preemption_point, report, start, stop_clock, tick};
#[cfg(not(feature = "latency-probe"))]
pub use stand_ins::{changed, preemption_point, report, start, stop_clock, tick};

#[cfg(not(feature = "latency-probe"))]
mod stand_ins {
    pub fn start() {}

    pub fn changed(_amount: u32, _is_raised: bool) {}

    pub fn preemption_point() {}

    pub fn stop_clock() {}

    pub fn tick() {}

    pub fn report() -> &'static str {
        ""
    }
}

#[cfg(feature = "latency-probe")]
mod measuring {
    //! A CPU writes only its own records, with interrupts off, and the report comes after the others
    //! have stopped. So `Relaxed` pairs with nothing.

    use core::fmt;
    use core::sync::atomic::Ordering::{Relaxed, SeqCst};

    use pawl_sync::atomic::{AtomicBool, AtomicU64};
    use pawl_sync::{Context, Level, per_cpu};

    use crate::arch::{clock, cpu};
    use crate::sync::PerCpu;
    use crate::time;

    /// How many of the longest stretches a CPU keeps. No two have the same start and end addresses.
    const KEPT: usize = 8;

    /// A length in ticks, and the addresses at which it began and ended.
    type Record = [AtomicU64; 3];

    const fn blank() -> Record {
        [const { AtomicU64::new(0) }; 3]
    }

    fn read(record: &Record) -> [u64; 3] {
        record.each_ref().map(|word| word.load(Relaxed))
    }

    struct Stretches {
        /// When the current stretch began, by the CPU's own clock. It is 0 outside a stretch, and in one
        /// that began before `start`.
        began: AtomicU64,
        began_at: AtomicU64,
        /// The time of the last `preemption_point` within the stretch, or 0.
        excused_until: AtomicU64,
        count: AtomicU64,
        longest: [Record; KEPT],
        /// No stretch up to this length belongs among the longest.
        threshold: AtomicU64,
    }

    impl Stretches {
        const fn new() -> Self {
            Self {
                began: AtomicU64::new(0),
                began_at: AtomicU64::new(0),
                excused_until: AtomicU64::new(0),
                count: AtomicU64::new(0),
                longest: [const { blank() }; KEPT],
                threshold: AtomicU64::new(0),
            }
        }

        fn mark(&self, begins: bool, now: u64, place: u64) {
            let began = self.began.load(Relaxed);
            self.began.store(if begins { now } else { 0 }, Relaxed);
            if begins {
                self.began_at.store(place, Relaxed);
                self.excused_until.store(0, Relaxed);
            } else if began != 0 {
                self.count.store(self.count.load(Relaxed) + 1, Relaxed);
                if now - began > self.threshold.load(Relaxed) {
                    self.keep([now - began, self.began_at.load(Relaxed), place]);
                }
            }
        }

        #[cold]
        fn keep(&self, new: [u64; 3]) {
            let length = |record: &&Record| record[0].load(Relaxed);
            let shortest = || self.longest.iter().min_by_key(length);
            let same = self.longest.iter().find(|record| read(record)[1..] == new[1..]);
            if let Some(record) = same.or_else(shortest).filter(|old| length(old) < new[0]) {
                record.iter().zip(new).for_each(|(word, value)| word.store(value, Relaxed));
                self.threshold.store(shortest().as_ref().map_or(0, length), Relaxed);
            }
        }
    }

    struct Probe {
        clock: AtomicU64,
        interrupts: Stretches,
        preemption: Stretches,
    }

    static PROBES: PerCpu<Probe> = per_cpu!(Probe {
        clock: AtomicU64::new(1),
        interrupts: Stretches::new(),
        preemption: Stretches::new(),
    });
    static IS_STARTED: AtomicBool = AtomicBool::new(false);
    /// The CPU that left the probe last, and when.
    static LAST_CPU: AtomicU64 = AtomicU64::new(u64::MAX);
    static LAST_LEFT: AtomicU64 = AtomicU64::new(0);

    /// Leaves the boot out of the measurement.
    pub fn start() {
        IS_STARTED.store(true, SeqCst);
    }

    /// Called after `amount` is added to the preemption counter, and before it is subtracted.
    #[inline(always)]
    pub fn changed(amount: u32, is_raised: bool) {
        measure(amount, is_raised, cpu::program_counter() as u64);
    }

    /// Called between two steps of the timer interrupt. The interrupt continues only with work that
    /// outranks every waiting thread, so for those threads this point is as good as a preemption point.
    /// If the interrupt arrived during a stretch with preemption off, its steps are not added to that
    /// stretch.
    #[inline(always)]
    pub fn preemption_point() {
        let handler = Context::HARDIRQ + Level::Interrupts.unit();
        let is_preemptible = Context::from_counter(cpu::counter() - handler).is_preemptible();
        let place = cpu::program_counter() as u64;
        with_clock_stopped(|Probe { interrupts, preemption, .. }, now| {
            if is_preemptible {
                preemption.mark(false, now, place);
                preemption.mark(true, now, place);
            } else if let began @ 1.. = preemption.began.load(Relaxed) {
                let since = match preemption.excused_until.swap(now, Relaxed) {
                    0 => interrupts.began.load(Relaxed).max(began),
                    former_step => former_step,
                };
                preemption.began.store(began + (now - since), Relaxed);
            }
        });
    }

    /// Stops the CPU's clock until the next call of the probe. Call it before anything that makes the
    /// emulator switch to another CPU.
    pub fn stop_clock() {
        tick();
        LAST_CPU.store(u64::MAX, Relaxed);
    }

    /// Brings the CPU's clock up to date, and starts it again.
    #[inline(never)]
    pub fn tick() {
        // Before the start, a CPU may have no preemption counter yet.
        if IS_STARTED.load(SeqCst) {
            let are_masked = Context::from_counter(cpu::counter()).depth(Level::Interrupts) != 0;
            masking(are_masked, || with_clock_stopped(|_, _| ()));
        }
    }

    #[inline(always)]
    fn masking(are_masked: bool, work: impl FnOnce()) {
        cpu::interrupts_off();
        work();
        if !are_masked {
            // SAFETY: the counter shows interrupts as enabled, so they were on.
            unsafe { cpu::interrupts_on() };
        }
    }

    #[inline(never)]
    fn measure(amount: u32, is_raised: bool, place: u64) {
        let without = Context::from_counter(cpu::counter() - amount);
        if without.depth(Level::Interrupts) != 0 {
            return;
        }
        let are_masked = amount == Level::Interrupts.unit();
        let work = |probe: &Probe, now| {
            if are_masked {
                probe.interrupts.mark(is_raised, now, place);
            }
            if without.is_preemptible() {
                probe.preemption.mark(is_raised, now, place);
            }
        };
        masking(are_masked, || with_clock_stopped(work));
    }

    /// Interrupts must be off.
    #[inline(always)]
    fn with_clock_stopped(work: impl FnOnce(&Probe, u64)) {
        let entered = clock::ticks();
        if !IS_STARTED.load(SeqCst) {
            return;
        }
        let (probe, me) = (PROBES.of(cpu::id()), cpu::id().index() as u64);
        let mut now = probe.clock.load(Relaxed);
        if LAST_CPU.load(Relaxed) == me {
            now += entered.saturating_sub(LAST_LEFT.load(Relaxed));
            probe.clock.store(now, Relaxed);
        }
        work(probe, now);
        LAST_CPU.store(me, Relaxed);
        LAST_LEFT.store(clock::ticks(), Relaxed);
    }

    /// The longest stretches of each CPU, and two rows as `cargo xtask bench` reads them.
    pub fn report() -> impl fmt::Display {
        struct Report;
        impl fmt::Display for Report {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write_kind(f, "interrupts_off", |probe| &probe.interrupts)?;
                write_kind(f, "preemption_off", |probe| &probe.preemption)
            }
        }
        Report
    }

    fn write_kind(
        f: &mut fmt::Formatter<'_>,
        name: &str,
        kind: fn(&Probe) -> &Stretches,
    ) -> fmt::Result {
        let all = || PROBES.iter().map(|(_, probe)| kind(probe));
        let records = all().flat_map(|stretches| &stretches.longest).map(read);
        let mut worst = [0; 3];
        for [ticks, from, to] in records.filter(|&[ticks, ..]| ticks != 0) {
            let length = time::ticks_to_nanos(ticks);
            writeln!(f, "stretch: {name} {length} {from:#x}..{to:#x}")?;
            worst = worst.max([length, from, to]);
        }
        let samples: u64 = all().map(|stretches| stretches.count.load(Relaxed)).sum();
        let [max, from, to] = worst;
        write!(f, "bench: latency.{name} samples={samples} min={max} median={max} p99={max} ")?;
        writeln!(f, "max={max} at={from:#x}..{to:#x}")
    }
}
