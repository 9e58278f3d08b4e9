//! The one kind of error that has an exit status of its own.

use std::fmt;

/// Wrong usage or a bad input file.
#[derive(Debug)]
pub struct BadInput(pub String);

impl fmt::Display for BadInput {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for BadInput {}

/// Formats a [`BadInput`] as an `anyhow::Error`.
macro_rules! bad_input {
    ($($format:tt)*) => {
        anyhow::Error::new($crate::error::BadInput(format!($($format)*)))
    };
}
pub(crate) use bad_input;
