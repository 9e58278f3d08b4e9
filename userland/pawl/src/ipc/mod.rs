//! Calls and channels between processes, and notifications.
//!
//! A [`Client`] sends a request to a [`Server`] and waits for the reply. Callers queue by priority,
//! and the server runs at the priority of its highest caller, on its own budget. Requests and
//! replies are [`Wire`] types, which [`wire!`](crate::wire!) declares. A call is refused if its two
//! sides have types that do not mean the same.
//!
//! ```no_run
//! use pawl::ipc::{Client, Server};
//!
//! pawl::wire! {
//!     enum Request {
//!         Add { left: i64, right: i64 },
//!         Negate(i64),
//!     }
//! }
//!
//! # fn server() -> pawl::Result<core::convert::Infallible> {
//! // In the process with `serves = ["calculator"]`:
//! Server::open("calculator")?.serve(|request, _caller| match request {
//!     Request::Add { left, right } => left.checked_add(right),
//!     Request::Negate(number) => number.checked_neg(),
//! })
//! # }
//! # fn client() -> pawl::Result<()> {
//! // In one with `calls = ["calculator"]`:
//! let calculator = Client::<Request, Option<i64>>::open("calculator")?;
//! assert_eq!(calculator.call(&Request::Negate(2))?, Some(-2));
//! # Ok(()) }
//! ```

mod agreement;
mod channel;
mod client;
mod connection;
mod description;
mod exchange;
mod macros;
mod notification;
mod protocol;
mod server;
pub(crate) mod shape;
pub(crate) mod wire;

pub use channel::{Receiver, Sender};
pub use client::Client;
pub use notification::Notification;
pub use pawl_abi::syscall::{MESSAGE_BYTES, MESSAGE_WORDS};
pub use server::{Received, Server};
pub use wire::{Decoder, Encoder, Wire};
