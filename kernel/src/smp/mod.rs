//! What one CPU asks of another: to run a function, to stand still, or to look at a spinlock again.

mod call;
mod halt;
mod rendezvous;

pub use call::call;
pub(crate) use call::serve_call;
pub(crate) use halt::{halt_while, kick};
pub(crate) use rendezvous::while_others_wait;
