//! How threads communicate and wait for each other.
//!
//! | module | its job |
//! | --- | --- |
//! | [`endpoint`] | synchronous calls from clients to servers |
//! | [`message`] | copies a message from one thread to another |
//! | [`fast`] | the shortcut for a call or a reply that can switch straight to the other thread |
//! | [`state`] | what IPC keeps in each thread, with [`recent`] and [`serving`] |
//! | [`notification`] | event bits, which an interrupt handler can set too |
//! | [`doorbell`] | wake-ups between two processes that share memory |
//! | [`futex`] | the contended paths of a process's locks |
//! | [`deadlock`] | logs cycles of calls, joins and locks |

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

/// The wake-up value (the waiter's `note`) of a wait that succeeded. Any other value is an error's
/// number.
const SUCCESS: usize = 0;

/// Turns the end of a wait into the result of a system call.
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
