//! Hands each key to the guest as it is typed, and puts the terminal back afterwards.

use std::io::{self, IsTerminal};
use std::mem::MaybeUninit;
use std::sync::OnceLock;

use libc::{STDIN_FILENO, TCSANOW};

use crate::host::os_result;

static ORIGINAL: OnceLock<libc::termios> = OnceLock::new();

/// While this lives, the terminal neither echoes nor edits. Ctrl-C still ends xtask.
pub struct RawTerminal(());

impl RawTerminal {
    /// Changes the mode of standard input, if that is a terminal.
    pub fn enter() -> io::Result<Option<Self>> {
        if !io::stdin().is_terminal() || is_in_background() {
            return Ok(None);
        }
        let mut settings = MaybeUninit::uninit();
        // SAFETY: the call fills the structure if it succeeds.
        let mut settings = unsafe {
            os_result(libc::tcgetattr(STDIN_FILENO, settings.as_mut_ptr()))?;
            settings.assume_init()
        };
        ORIGINAL.get_or_init(|| settings);
        for signal in [libc::SIGINT, libc::SIGTERM, libc::SIGHUP, libc::SIGQUIT, libc::SIGABRT] {
            // SAFETY: the handler does only what is safe in one.
            unsafe { libc::signal(signal, restore_and_die as *const () as libc::sighandler_t) };
        }
        settings.c_lflag &= !(libc::ICANON | libc::ECHO | libc::IEXTEN);
        settings.c_iflag &= !(libc::ICRNL | libc::IXON);
        settings.c_cc[libc::VMIN] = 1;
        settings.c_cc[libc::VTIME] = 0;
        // Ctrl-Z would leave the user's shell with this mode.
        settings.c_cc[libc::VSUSP] = libc::_POSIX_VDISABLE;
        // SAFETY: the structure is initialized.
        os_result(unsafe { libc::tcsetattr(STDIN_FILENO, TCSANOW, &settings) })?;
        Ok(Some(Self(())))
    }
}

impl Drop for RawTerminal {
    fn drop(&mut self) {
        restore();
    }
}

/// Whether standard input is a terminal that another job has, as under `timeout` or after `&`.
/// Touching it would stop this process.
pub fn is_in_background() -> bool {
    // SAFETY: neither call touches memory.
    let (foreground, ours) = unsafe { (libc::tcgetpgrp(STDIN_FILENO), libc::getpgrp()) };
    foreground > 0 && foreground != ours
}

fn restore() {
    if let Some(original) = ORIGINAL.get() {
        // SAFETY: the structure is initialized.
        unsafe { libc::tcsetattr(STDIN_FILENO, TCSANOW, original) };
    }
}

extern "C" fn restore_and_die(signal: libc::c_int) {
    restore();
    // SAFETY: both calls are async-signal-safe, as are the atomic load and the call in `restore`.
    unsafe {
        libc::signal(signal, libc::SIG_DFL);
        libc::raise(signal);
    }
}
