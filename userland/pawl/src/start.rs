//! The way into a program, and the way out of one that panics.

use crate::process::{self, Termination};

/// Names the function with which the program starts.
///
/// It returns `()`, or a `Result` whose error is then logged. The process ends when it returns,
/// whatever its other threads are doing.
#[macro_export]
macro_rules! main {
    ($function:path) => {
        #[cfg(not(test))]
        const _: () = {
            #[unsafe(export_name = "main")]
            extern "C" fn __pawl_main() -> ! {
                $crate::__private::run($function)
            }
        };
        // Otherwise the whole program would be dead code beside its unit tests.
        #[cfg(test)]
        const _: () = {
            let _ = $function;
        };
    };
}

/// Runs the program's main function, and ends the process.
pub fn run<T: Termination>(main: fn() -> T) -> ! {
    crate::print::install_logger();
    process::exit(main().report())
}

#[cfg(pawl_guest)]
mod guest {
    use core::panic::PanicInfo;
    use core::sync::atomic::{AtomicU32, Ordering};

    use pawl_abi::info::{self, ProcessInfo};
    use pawl_abi::report::{Backtrace, ThreadName};
    use pawl_abi::syscall::{Call, Topic};

    use crate::{Result, arch, print, process, sys, thread};

    /// The exit code after a panic, as in `std`.
    const PANICKED: u32 = 101;

    #[unsafe(no_mangle)]
    extern "C" fn _start(_argument: usize, handle: u32) -> ! {
        unsafe extern "C" {
            safe fn main() -> !;
        }
        thread::enter(handle);
        main()
    }

    #[panic_handler]
    fn panic(info: &PanicInfo) -> ! {
        // A message whose formatting panics would recurse until the stack overflows.
        static REPORTER: AtomicU32 = AtomicU32::new(0);
        let me = thread::own_handle();
        if REPORTER.swap(me, Ordering::SeqCst) != me {
            let message = info.message();
            match info.location() {
                Some(place) => print::error(format_args!("panicked at {place}: {message}")),
                None => print::error(format_args!("panicked: {message}")),
            }
        }
        let _ = log_backtrace();
        process::exit_now(PANICKED)
    }

    /// It takes no lock, uses no heap and cannot panic.
    #[inline(never)]
    fn log_backtrace() -> Result<()> {
        let (owner, _) = sys::inspect_record::<ProcessInfo>(Topic::OwnProcess, 0)?;
        let me = thread::current().info()?;
        let thread = ThreadName { process: info::name(&owner.name), id: me.id, name: me.name() };
        let line = Backtrace::of_panic(thread, arch::return_addresses());
        let text = line.as_bytes();
        sys::call(Call::Log, [0, sys::address(text), text.len() as u64]).map(drop)
    }
}
