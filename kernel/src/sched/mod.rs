//! Threads, and switching between them. Which one runs where is decided by `pawl-sched`.

mod allowance;
mod budget;
mod lifecycle;
pub mod preempt;
mod registry;
mod switch;
mod thread;

pub use allowance::next_period;
pub(crate) use allowance::throttle;
pub use budget::Budget;
pub(crate) use lifecycle::{
    NewThread, exit, idle, idle_thread, pace_spawning, reap_now, start_cpu,
};
pub use lifecycle::{Spec, spawn};
pub use registry::threads_from;
pub(crate) use switch::{
    Hooks, hand_off, lowest, park, set_hook, set_priority, start_using_float, unpark,
};
pub use switch::{level, yield_now};
pub(crate) use thread::try_current;
pub use thread::{Current, Thread, current, roaming};
