//! How threads talk and wait: endpoints, notifications and futexes.

mod endpoint;
mod futex;
mod message;
mod notification;

pub use endpoint::{Endpoint, Server};
pub use futex::{Futexes, Turnstile};
pub use message::{Envelope, Parcel};
pub use notification::{Notification, Signal, Subscription};
use pawl_abi::Error;

use crate::sync::WaitError;

/// The note with which a waker ends a wait in success. Any other is the number of an error.
const SUCCESS: usize = 0;

#[inline(always)]
fn outcome(wait: Result<usize, WaitError>) -> Result<(), Error> {
    match wait? {
        SUCCESS => Ok(()),
        error => Err(Error::from_raw(error as u64).unwrap_or(Error::Unanswered)),
    }
}
