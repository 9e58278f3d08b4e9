//! Requests from one CPU to others: to run a function, to pause, or to check a spinlock again.

mod call;
mod halt;
mod rendezvous;

pub use call::call;
pub(crate) use call::serve_call;
pub(crate) use halt::{halt_while, kick};
pub(crate) use rendezvous::while_others_wait;
