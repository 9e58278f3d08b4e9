//! The calling process.

use alloc::string::{String, ToString};
use core::convert::Infallible;
use core::fmt::Display;

use pawl_abi::syscall::{Call, Topic};

pub use crate::advice::quietly;
use crate::advice::{self, Name};
pub use crate::print::flush_and_wait as flush;
use crate::system::ProcessInfo;
use crate::{ProcessId, print, sys};

/// Ends the process and all its threads. Code 0 means success.
pub fn exit(code: u32) -> ! {
    print::flush();
    exit_now(code)
}

pub(crate) fn exit_now(code: u32) -> ! {
    if code != 0 {
        advice::give_withheld();
    }
    loop {
        let _ = sys::call(Call::Exit, [code.into()]);
    }
}

/// What the kernel knows about this process: its name, limits and use of memory.
pub fn info() -> ProcessInfo {
    let (record, _) =
        sys::inspect_record(Topic::OwnProcess, 0).expect("a process may inspect itself");
    ProcessInfo::from_record(&record)
}

/// Tells the process's watchdog that all is well. With `watchdog` in `system.toml`, the supervisor ends
/// a process that goes that long without calling this. Without that key, it does nothing.
pub fn check_in() {
    let _ = sys::call(Call::CheckIn, []);
}

/// The name that `system.toml` gives a process, such as a server's caller. It needs no privilege.
pub fn name_of(process: ProcessId) -> String {
    Name::of_process(process).to_string()
}

/// What a main function may return.
pub trait Termination {
    /// Logs what went wrong, if anything did, and gives the exit code.
    fn report(self) -> u32;
}

impl Termination for () {
    fn report(self) -> u32 {
        0
    }
}

impl Termination for Infallible {
    fn report(self) -> u32 {
        match self {}
    }
}

impl<T: Termination, E: Display> Termination for Result<T, E> {
    fn report(self) -> u32 {
        self.map_or_else(
            |error| {
                print::error(format_args!("{error}"));
                1
            },
            T::report,
        )
    }
}
