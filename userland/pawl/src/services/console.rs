//! The two services of the `console` process: the terminal of an interactive program.
//!
//! [`println!`](crate::println!) needs neither. It writes whole lines to the log, which the console
//! shows between the terminal's lines.

use alloc::vec::Vec;
use core::fmt;

use crate::Result;
use crate::ipc::{Client, MESSAGE_BYTES};

/// The name of the service that takes a `Vec<u8>` to show, and replies `()`.
pub const OUTPUT_SERVICE: &str = "console";
/// The name of the service that takes an [`InputRequest`], and replies with a `Vec<u8>`.
pub const INPUT_SERVICE: &str = "console-input";

crate::wire! {
    /// What the input service is asked.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    #[non_exhaustive]
    pub enum InputRequest {
        /// See [`Input::read`].
        Read,
        /// See [`Input::pause`].
        Pause,
    }
}

/// The screen.
#[derive(Debug)]
pub struct Output(Client<Vec<u8>, ()>);

impl Output {
    /// Opens the service.
    pub fn open() -> Result<Self> {
        Client::open(OUTPUT_SERVICE).map(Self)
    }

    /// Shows `bytes`, with each LF as CRLF. It returns once the serial port has taken them.
    pub fn write(&self, bytes: &[u8]) -> Result<()> {
        let mut rest = bytes;
        while !rest.is_empty() {
            // Log lines may come between two messages, so a message ends with a line if it can.
            let most = &rest[..rest.len().min(MESSAGE_BYTES)];
            let line_end = most.iter().rposition(|&byte| byte == b'\n');
            let length =
                line_end.filter(|_| most.len() < rest.len()).map_or(most.len(), |end| end + 1);
            self.0.call_idempotent(&rest[..length].to_vec())?;
            rest = &rest[length..];
        }
        Ok(())
    }
}

impl fmt::Write for Output {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.write(text.as_bytes()).map_err(|_| fmt::Error)
    }

    fn write_fmt(&mut self, text: fmt::Arguments) -> fmt::Result {
        self.write_str(&alloc::fmt::format(text))
    }
}

/// The keyboard.
#[derive(Debug)]
pub struct Input(Client<InputRequest, Vec<u8>>);

impl Input {
    /// Opens the service.
    pub fn open() -> Result<Self> {
        Client::open(INPUT_SERVICE).map(Self)
    }

    /// Waits for input, and returns it as typed, without echo, up to the first CR or LF. What
    /// follows stays with the console, so it is not lost if that line ends the reader.
    ///
    /// # Errors
    /// `ServiceStopped` if the console is stopped. A restart is no error.
    pub fn read(&self) -> Result<Vec<u8>> {
        loop {
            match self.0.call(&InputRequest::Read) {
                Err(crate::Error::Unanswered) => {}
                outcome => return outcome,
            }
        }
    }

    /// Makes the console leave input in the serial port until the next read. A console that is
    /// restarted meanwhile cannot be caught with a byte in hand.
    pub fn pause(&self) -> Result<()> {
        self.0.call_idempotent(&InputRequest::Pause).map(drop)
    }
}
