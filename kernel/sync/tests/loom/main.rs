//! Explores the shipped source with loom:
//!
//! ```text
//! RUSTFLAGS="--cfg loom" cargo test --release -p pawl-sync --test loom
//! ```
//!
//! Each test bounds the preemptions in an execution. `LOOM_MAX_PREEMPTIONS` overrides that, and
//! `--nocapture` shows how many executions there were.

#![cfg(loom)]

mod events;
mod explore;
mod machine;
mod mutex;
mod rcu;
mod semaphores;
mod softirq;
mod spin;
