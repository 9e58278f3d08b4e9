//! What the example client and server agree on.

#![no_std]
#![forbid(unsafe_code)]

pub mod serving;

use pawl::prelude::*;

/// The name of the service in `client-server.toml`.
pub const SERVICE: &str = "store";

pawl::wire! {
    /// What the store is asked. It replies with the `Option<i64>` that the key had.
    #[derive(Debug)]
    pub enum Request {
        /// Looks a key up.
        Get(String),
        /// Gives a key a value.
        Set {
            /// The key.
            key: String,
            /// Its new value.
            value: i64,
        },
    }
}
