//! How threads talk and wait: endpoints, notifications and futexes.

pub mod deadlock;
mod doorbell;
mod endpoint;
mod fast;
mod futex;
mod message;
mod notification;
mod recent;
mod serving;
mod state;

pub use doorbell::{Doorbell, Doorbells};
pub use endpoint::Endpoint;
pub use fast::{close_fast_paths, has_passed, is_fast};
pub use futex::{Futexes, Turnstile};
pub use message::{LONG_MESSAGE, Payload, Slots};
pub use notification::{Notification, Signal, Subscription};
use pawl_abi::Error;
pub use state::{Domain, IpcState};

use crate::sync::WaitError;

/// The note with which a waker ends a wait in success. Any other is the number of an error.
const SUCCESS: usize = 0;

#[inline(always)]
fn outcome(wait: Result<usize, WaitError>) -> Result<(), Error> {
    #[cold]
    #[inline(never)]
    fn failure(note: usize) -> Error {
        Error::from_raw(note as u64).unwrap_or(Error::Unanswered)
    }
    match wait? {
        SUCCESS => Ok(()),
        note => Err(failure(note)),
    }
}
