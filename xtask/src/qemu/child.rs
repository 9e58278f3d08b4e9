//! The QEMU process, which never outlives xtask.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::process::CommandExt;
use std::process::{self, ChildStderr, ChildStdin, ChildStdout, Command, ExitStatus, Stdio};

use anyhow::{Context, Result};

use crate::host::{self, os_result};

/// A process that is killed when this is dropped, or when the thread that started it dies.
pub struct Child {
    process: process::Child,
    /// Its standard input, which never blocks.
    pub input: ChildStdin,
    /// Its standard output, until that ends.
    pub output: Option<ChildStdout>,
    /// Its standard error, until that ends.
    pub errors: Option<ChildStderr>,
}

impl Child {
    /// Starts `command`, and hands it the descriptors in `inherited` under their own numbers.
    pub fn spawn(mut command: Command, inherited: Vec<RawFd>) -> Result<Self> {
        let parent = process::id();
        let prepare = move || {
            for &descriptor in &inherited {
                // SAFETY: this clears close-on-exec and touches no memory.
                os_result(unsafe { libc::fcntl(descriptor, libc::F_SETFD, 0) })?;
            }
            die_with(parent)
        };
        // SAFETY: between fork and exec the closure makes system calls only, and does not allocate.
        unsafe { command.pre_exec(prepare) };
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut process = command.spawn().with_context(|| host::cannot_start(&command))?;
        let input = process.stdin.take().context("no pipe")?;
        let child =
            Self { input, output: process.stdout.take(), errors: process.stderr.take(), process };
        // SAFETY: the descriptor is open, and the call touches no memory.
        os_result(unsafe {
            libc::fcntl(child.input.as_raw_fd(), libc::F_SETFL, libc::O_NONBLOCK)
        })?;
        Ok(child)
    }

    /// Waits for a process that is known to be on its way out.
    pub fn wait(&mut self) -> io::Result<ExitStatus> {
        self.process.wait()
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// No handler sees SIGKILL, so only the host's kernel can clean up after that.
fn die_with(parent: u32) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    // SAFETY: this option takes a signal number and touches no memory.
    os_result(unsafe { libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL as libc::c_ulong) })?;
    // The parent may have died before the request was made.
    if std::os::unix::process::parent_id() == parent {
        Ok(())
    } else {
        Err(io::ErrorKind::Interrupted.into())
    }
}
