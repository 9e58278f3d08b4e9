//! The line of the log from which xtask makes a backtrace:
//!
//! ```text
//! backtrace of a fault in thread motor/main: 2031f0 ?203a11 203b72*40 2044c9 ...
//! ```
//!
//! The addresses are hexadecimal, innermost first. After a fault the first is the instruction itself,
//! and every other is a return address. `*N` stands for N frames in a row, and `...` for those that
//! did not fit. `?` marks a word that is a return address only if the faulting function had no frame.

use core::fmt::{self, Write};

use super::ThreadName;
use crate::syscall::LOG_BYTES;

/// How the line begins.
pub const BACKTRACE: &str = "backtrace of a ";
/// The most frames that are walked. A stack of the default size cannot hold more.
pub const MAX_FRAMES: usize = 4096;

const MORE: &str = " ...";

/// Such a line, which always fits in one record of the log.
pub struct Backtrace {
    bytes: [u8; LOG_BYTES],
    length: usize,
}

impl Backtrace {
    /// That of a panic.
    pub fn of_panic(thread: ThreadName, callers: impl Iterator<Item = usize>) -> Self {
        Self::new(format_args!("panic in thread {thread}:"), callers)
    }

    /// That of a fault at `pc`. `frameless` is the caller, should the function have no frame.
    pub fn of_fault(
        thread: ThreadName,
        pc: usize,
        frameless: Option<usize>,
        callers: impl Iterator<Item = usize>,
    ) -> Self {
        let guess = fmt::from_fn(|f| frameless.map_or(Ok(()), |word| write!(f, " ?{word:x}")));
        Self::new(format_args!("fault in thread {thread}: {pc:x}{guess}"), callers)
    }

    fn new(heading: fmt::Arguments, mut callers: impl Iterator<Item = usize>) -> Self {
        let mut line = Self { bytes: [0; LOG_BYTES], length: 0 };
        _ = write!(line, "{BACKTRACE}{heading}");
        let (mut next, mut walked) = (callers.next(), 0);
        while let Some(address) = next.filter(|_| walked < MAX_FRAMES) {
            let (length, first) = (line.length, walked);
            while next == Some(address) && walked < MAX_FRAMES {
                (next, walked) = (callers.next(), walked + 1);
            }
            let written = match walked - first {
                1 => write!(line, " {address:x}"),
                count => write!(line, " {address:x}*{count}"),
            };
            if written.is_err() || line.length > LOG_BYTES - MORE.len() {
                (line.length, next) = (length, Some(address));
                break;
            }
        }
        if next.is_some() {
            _ = line.write_str(MORE);
        }
        line
    }

    /// The line.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.length]
    }
}

impl Write for Backtrace {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let room = self.bytes.get_mut(self.length..self.length + text.len()).ok_or(fmt::Error)?;
        room.copy_from_slice(text.as_bytes());
        self.length += text.len();
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const THREAD: ThreadName = ThreadName { process: "a", id: 7, name: "" };

    #[test]
    fn a_recursion_is_counted() {
        let line = Backtrace::of_fault(THREAD, 0x10, Some(0x20), [0xa, 0xb, 0xb, 0xa].into_iter());
        assert_eq!(line.as_bytes(), b"backtrace of a fault in thread a/#7: 10 ?20 a b*2 a");
    }

    #[test]
    fn an_endless_chain_ends_between_two_addresses() {
        let line = Backtrace::of_panic(THREAD, core::iter::repeat(0xa));
        assert_eq!(line.as_bytes(), b"backtrace of a panic in thread a/#7: a*4096 ...");
        let line = Backtrace::of_panic(THREAD, [0x20_0001, 0x20_0002].into_iter().cycle());
        assert!(line.as_bytes().ends_with(b" 200001 200002 ..."));
    }
}
