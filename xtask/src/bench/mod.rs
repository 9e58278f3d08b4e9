//! Benchmark results: how they are gathered, shown, drawn and compared.

mod chart;
mod peers;
mod results;
mod runs;
mod stretch;
mod table;

pub use chart::{comparison, lateness};
pub use results::Results;
pub use runs::Session;
pub use table::table;
