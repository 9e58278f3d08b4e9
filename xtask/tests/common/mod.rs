//! Runs a command as a user would, and judges what comes out.

use std::fs::{self, File};
use std::os::fd::FromRawFd;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::ptr::null_mut;

/// The command under test.
pub const XTASK: &str = env!("CARGO_BIN_EXE_xtask");

/// What a command did.
#[derive(Debug)]
pub struct Ran {
    pub status: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl From<Output> for Ran {
    fn from(output: Output) -> Self {
        let [stdout, stderr] = [output.stdout, output.stderr]
            .map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        Self { status: output.status.code(), stdout, stderr }
    }
}

impl Ran {
    /// Asserts the exit status, and that each of `texts` was printed.
    #[track_caller]
    pub fn expect(self, status: i32, texts: &[&str]) -> Self {
        let printed = format!("{}\n--- standard error\n{}", self.stdout, self.stderr);
        assert_eq!(self.status, Some(status), "{printed}");
        for text in texts {
            assert!(printed.contains(text), "no `{text}` in:\n{printed}");
        }
        self
    }
}

/// Runs a command to its end.
pub fn run(command: &mut Command) -> Ran {
    command.output().unwrap().into()
}

/// Writes a file, and makes its folder.
pub fn write(path: PathBuf, contents: impl AsRef<[u8]>) -> PathBuf {
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(&path, contents).unwrap();
    path
}

/// Pawl's source.
pub fn checkout() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// A terminal: the user's end, and the program's.
pub fn terminal() -> (File, File) {
    let (mut user, mut program) = (0, 0);
    // SAFETY: the call fills in two descriptors that nothing else owns. The other pointers may be
    // null.
    unsafe {
        assert_eq!(libc::openpty(&mut user, &mut program, null_mut(), null_mut(), null_mut()), 0);
        (File::from_raw_fd(user), File::from_raw_fd(program))
    }
}
