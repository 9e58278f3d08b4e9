//! Tests: fixtures that drive a machine, Cargo's suites, and the report of both.

mod crash;
mod fixture;
mod harness;
mod junit;
mod pool;
mod report;
mod runner;
mod suite;
mod talk;

pub use crash::find as find_crashes;
pub use fixture::{Case, load};
pub use pool::Prepared;
pub use report::{Outcome, Report, Verdict};
pub use suite::Suite;
