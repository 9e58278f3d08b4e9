//! The console and TCP streams through the traits of `embedded-io`. Needs the feature of that name.
//!
//! [`Output`] is a [`Write`], and a [`Reader`] makes an [`Input`] a [`Read`] and a [`BufRead`].
//! A [`TcpStream`], and a reference to one, is a [`Read`] and a [`Write`].

use alloc::vec::Vec;
use core::fmt;

use embedded_io::{BufRead, ErrorKind, ErrorType, Read, Write};

use crate::net::TcpStream;
use crate::services::console::{Input, Output};

/// A [`crate::Error`] as an error of `embedded-io`. `?` turns it back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Error(crate::Error);

impl From<Error> for crate::Error {
    fn from(error: Error) -> Self {
        error.0
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl core::error::Error for Error {}

impl embedded_io::Error for Error {
    fn kind(&self) -> ErrorKind {
        match self.0 {
            crate::Error::ServiceStopped => ErrorKind::NotConnected,
            crate::Error::Unanswered | crate::Error::ConnectionReset => ErrorKind::ConnectionReset,
            crate::Error::ConnectionRefused => ErrorKind::ConnectionRefused,
            crate::Error::TimedOut => ErrorKind::TimedOut,
            crate::Error::EndOfStream => ErrorKind::BrokenPipe,
            _ => ErrorKind::Other,
        }
    }
}

impl ErrorType for Output {
    type Error = Error;
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> Result<usize, Error> {
        Output::write(self, bytes).map(|()| bytes.len()).map_err(Error)
    }

    /// A write has reached the serial port when it returns.
    fn flush(&mut self) -> Result<(), Error> {
        Ok(())
    }
}

/// The keyboard as a stream of bytes, which never ends. It holds up to a line that has not been read.
#[derive(Debug)]
pub struct Reader {
    input: Input,
    line: Vec<u8>,
    consumed: usize,
}

impl Reader {
    /// Reads from `input`.
    pub fn new(input: Input) -> Self {
        Self { input, line: Vec::new(), consumed: 0 }
    }
}

impl ErrorType for Reader {
    type Error = Error;
}

impl BufRead for Reader {
    fn fill_buf(&mut self) -> Result<&[u8], Error> {
        while self.consumed == self.line.len() {
            (self.line, self.consumed) = (self.input.read().map_err(Error)?, 0);
        }
        Ok(&self.line[self.consumed..])
    }

    fn consume(&mut self, count: usize) {
        self.consumed += count.min(self.line.len() - self.consumed);
    }
}

impl Read for Reader {
    fn read(&mut self, buffer: &mut [u8]) -> Result<usize, Error> {
        if buffer.is_empty() {
            return Ok(0);
        }
        let available = self.fill_buf()?;
        let count = available.len().min(buffer.len());
        buffer[..count].copy_from_slice(&available[..count]);
        self.consume(count);
        Ok(count)
    }
}

macro_rules! streams {
    ($($stream:ty),*) => {$(
        impl ErrorType for $stream {
            type Error = Error;
        }

        impl Read for $stream {
            fn read(&mut self, buffer: &mut [u8]) -> Result<usize, Error> {
                TcpStream::read(self, buffer).map_err(Error)
            }
        }

        impl Write for $stream {
            fn write(&mut self, bytes: &[u8]) -> Result<usize, Error> {
                TcpStream::write(self, bytes).map_err(Error)
            }

            /// The service sends what it is given at once.
            fn flush(&mut self) -> Result<(), Error> {
                Ok(())
            }
        }
    )*};
}
streams!(TcpStream, &TcpStream);
