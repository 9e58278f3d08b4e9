//! Solves for a task's response time, given its own work and the loads that can delay it.

/// No response time is longer, so that sums which have saturated count for none.
const LONGEST: u64 = u64::MAX / 2;
/// The error of a sum of shares in floating point is far below this.
const ROUNDING: f64 = 1e-12;

/// What some of a response time is spent on. A number is the position of a process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cause {
    Interrupts(usize),
    Watchdog(usize),
    Process(usize),
    CallsOf(usize),
    Kernel,
    Blocking,
    OwnJob,
    OwnCalls,
}

/// Work that comes once in each period, up to `jitter` late, and `extra` more once.
#[derive(Clone, Copy, Debug)]
pub struct Load {
    pub cause: Cause,
    pub priority: u16,
    pub cost: u64,
    pub period: u64,
    pub jitter: u64,
    pub extra: u64,
    /// Whether it uses only one CPU at a time.
    pub is_sequential: bool,
    /// Whether it occupies a server that the task needs, and so holds the task up beside idle CPUs.
    pub is_in_server: bool,
}

impl Load {
    /// As a load on `width` CPUs. One that holds the task up by itself counts as if it filled them all.
    pub fn spread_over(self, width: u64) -> Self {
        if !self.is_in_server {
            return self;
        }
        let [cost, extra] = [self.cost, self.extra].map(|time| time.saturating_mul(width));
        Self { cost, extra, is_sequential: false, ..self }
    }

    /// The most work that arrives in a window.
    fn demand(&self, window: u64) -> u64 {
        window
            .saturating_add(self.jitter)
            .div_ceil(self.period)
            .saturating_mul(self.cost)
            .saturating_add(self.extra)
    }

    /// The most that it does within a window, but no more than a task can wait for it. Also returns for how long
    /// that is sure to grow as fast as the window.
    fn interference(&self, window: u64, waiting: u64) -> (u64, u64) {
        if !self.is_sequential {
            return (self.demand(window), 0);
        }
        let span = window.saturating_add(self.jitter);
        let (whole, last) = ((span / self.period).saturating_mul(self.cost), span % self.period);
        let done = whole.saturating_add(self.cost.min(last)).min(waiting);
        (done, whole.saturating_add(self.cost) - done)
    }

    fn share(&self) -> f64 {
        self.cost as f64 / self.period as f64
    }
}

/// How many more terms may be evaluated. An exact answer can take a step for each job in a hyperperiod.
pub struct Fuel(pub u64);

impl Fuel {
    /// Returns whether any is left.
    pub fn burn(&mut self, terms: usize) -> bool {
        self.0 = self.0.saturating_sub(terms as u64 + 2);
        self.0 > 0
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Bound {
    pub response: u64,
    /// The job of the busy period that takes so long, counted from 0.
    pub job: u64,
    /// Whether the search was given up for a simpler formula, which is safe but larger.
    pub is_rough: bool,
}

pub struct Problem {
    /// The work of each of the task's jobs.
    pub own: [(Cause, u64); 4],
    pub period: u64,
    pub loads: Vec<Load>,
    /// How many CPUs the loads must fill at once to hold the task up.
    pub width: u64,
    /// Whether a job that outlasts its period can make the next one take longer.
    pub has_backlog: bool,
}

fn sum(times: impl Iterator<Item = u64>) -> u64 {
    times.fold(0, u64::saturating_add)
}

impl Problem {
    pub fn own_time(&self) -> u64 {
        sum(self.own.iter().map(|part| part.1))
    }

    /// The share of each of its CPUs that the task and its loads need in the long run.
    pub fn utilization(&self) -> f64 {
        self.own_time() as f64 / self.period as f64 + self.share_of_loads()
    }

    fn share_of_loads(&self) -> f64 {
        self.loads.iter().map(Load::share).sum::<f64>() / self.width as f64
    }

    /// There is no bound if the loads leave the task too little. None is looked for beyond `horizon`.
    pub fn solve(&self, horizon: u64, fuel: &mut Fuel) -> Option<Bound> {
        let bound = if self.width == 1 {
            self.on_one_cpu(horizon, fuel)
        } else {
            self.on_several(horizon, fuel)
        };
        bound.filter(|bound| bound.response <= horizon.min(LONGEST))
    }

    /// Joseph and Pandya's recurrence with release jitter, for each job of the busy period as in Lehoczky's
    /// analysis.
    fn on_one_cpu(&self, horizon: u64, fuel: &mut Fuel) -> Option<Bound> {
        if self.utilization() > 1.0 + ROUNDING {
            return None;
        }
        let (own, mut end) = (self.own_time(), 0u64);
        let mut worst = Bound { response: 0, job: 0, is_rough: false };
        for job in 0u64.. {
            let (release, work) = (job.saturating_mul(self.period), own.saturating_mul(job + 1));
            end = end.saturating_add(own);
            loop {
                let next = work.saturating_add(sum(self.loads.iter().map(|load| load.demand(end))));
                if next.saturating_sub(release) > horizon {
                    return None;
                }
                if next > LONGEST || !fuel.burn(self.loads.len()) {
                    return self.roughly();
                }
                if std::mem::replace(&mut end, next) == next {
                    break;
                }
            }
            if end - release > worst.response {
                worst = Bound { response: end - release, job, is_rough: false };
            }
            if end - release <= self.period || !self.has_backlog {
                break;
            }
        }
        Some(worst)
    }

    /// Replaces each staircase of demand with the line above it.
    fn roughly(&self) -> Option<Bound> {
        let above =
            |load: &Load| load.cost as f64 + load.extra as f64 + load.jitter as f64 * load.share();
        let work =
            self.own_time() as f64 + self.loads.iter().map(above).sum::<f64>() / self.width as f64;
        let left = 1.0 - self.share_of_loads() - ROUNDING;
        // The first job is the worst only if the task fits, which rounding could hide.
        let does_fit = self.width > 1
            || self.utilization() < 1.0 - ROUNDING
            || work / left <= self.period as f64;
        let response = (work / left * (1.0 + ROUNDING)).ceil() as u64;
        (left > 0.0 && does_fit).then_some(Bound { response, job: 0, is_rough: true })
    }

    /// Bertogna and Cirinei's analysis of global scheduling. It holds only for a job that ends within its period.
    fn on_several(&self, horizon: u64, fuel: &mut Fuel) -> Option<Bound> {
        let (own, horizon) = (self.own_time(), horizon.min(self.period).min(LONGEST));
        let mut window = own;
        while window <= horizon {
            if !fuel.burn(self.loads.len()) {
                return self.roughly().filter(|bound| bound.response <= horizon);
            }
            match self.shortfall(window) {
                0 => return Some(Bound { response: window, job: 0, is_rough: false }),
                time => window = window.saturating_add(time),
            }
        }
        None
    }

    /// How much a window must grow at least, before the loads cannot fill all CPUs for so long that the task does
    /// not fit.
    ///
    /// The plain recurrence can creep up by a nanosecond at a time, while loads grow with the window. So this
    /// allows for that growth: a load either keeps one CPU to itself, or adds all of its growth to the work that
    /// the other CPUs share.
    fn shortfall(&self, window: u64) -> u64 {
        let waiting = (window - self.own_time()).saturating_add(1);
        let (mut work, mut growths) = (1u128, Vec::new());
        for load in &self.loads {
            let (done, growth) = load.interference(window, waiting);
            work += u128::from(done);
            if growth > 0 {
                growths.push(u128::from(growth));
            }
        }
        let width = u128::from(self.width);
        let Some(excess @ 1..) = work.checked_sub(width * u128::from(waiting)) else { return 0 };
        growths.sort_unstable();
        let (mut shared, mut least) = (excess + growths.iter().sum::<u128>(), u128::MAX);
        for sharers in (1..=width).rev() {
            least = least.min(shared.div_ceil(sharers));
            let Some(largest) = growths.pop() else { break };
            shared -= largest;
        }
        least.try_into().unwrap_or(u64::MAX)
    }

    /// What each load does in a window, on all CPUs together.
    pub fn interference(&self, window: u64) -> impl Iterator<Item = (Cause, u64)> {
        let waiting = window.saturating_sub(self.own_time()).saturating_add(1);
        let of = move |load: &Load| {
            if self.width == 1 { load.demand(window) } else { load.interference(window, waiting).0 }
        };
        self.loads.iter().map(move |load| (load.cause, of(load)))
    }
}
