//! Benchmark results: how they are gathered, shown, drawn and compared. And the search for
//! the worst of them.

mod chart;
mod network;
mod peers;
mod results;
mod runs;
mod search;
mod stretch;
mod table;

pub use chart::{comparison, crowds, lateness};
pub use results::Results;
pub use runs::Session;
pub use search::Search;
pub use table::table;
