//! Programs, files and the standard streams of the machine that xtask runs on.

use std::ffi::OsStr;
use std::fmt::Display;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Instant;
use std::{env, iter};

use anyhow::{Context, Result, ensure};

use crate::error::bad_input;

/// Writes a line to standard error. Unlike `eprintln!`, it survives a closed pipe.
pub fn note(text: impl Display) {
    let _ = writeln!(io::stderr(), "{text}");
}

/// Reports progress in the style of Cargo, whose output it is mixed with.
pub fn progress(verb: &str, what: impl Display) {
    note(format_args!("{verb:>12} {what}"));
}

/// Writes a line of the command's result to standard output.
pub fn print(text: impl Display) -> Result<()> {
    writeln!(io::stdout(), "{text}").context("cannot write to standard output")
}

/// The folders in `PATH`.
pub fn search_path() -> Vec<PathBuf> {
    env::split_paths(&env::var_os("PATH").unwrap_or_default()).collect()
}

/// Finds a program in `PATH`.
pub fn which(program: &str) -> Option<PathBuf> {
    search_path().into_iter().map(|folder| folder.join(program)).find(|path| path.is_file())
}

/// Runs a command to its end, with all its output on standard error.
pub fn run(command: &mut Command) -> Result<()> {
    let status = command.stdout(io::stderr()).status().with_context(|| cannot_start(command))?;
    ensure!(status.success(), "`{}` failed ({status})", command_line(command));
    Ok(())
}

/// Runs a command to its end and returns its standard output. Its standard error is shown only if
/// it fails.
pub fn output(command: &mut Command) -> Result<String> {
    let output = command.stdin(Stdio::null()).output().with_context(|| cannot_start(command))?;
    ensure!(
        output.status.success(),
        "`{}` failed ({})\n{}",
        command_line(command),
        output.status,
        String::from_utf8_lossy(&output.stderr).trim_end()
    );
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// The context for a command that did not start.
pub fn cannot_start(command: &Command) -> String {
    format!("cannot start `{}`", command.get_program().display())
}

/// A command as one would type it.
pub fn command_line(command: &Command) -> String {
    let words = iter::once(command.get_program()).chain(command.get_args());
    words.map(quote).collect::<Vec<_>>().join(" ")
}

/// A word as a POSIX shell, or GRUB, must be given it.
pub fn quote(word: impl AsRef<OsStr>) -> String {
    let word = word.as_ref().to_string_lossy();
    let is_plain = |c: char| c.is_alphanumeric() || "-_./:=,+@".contains(c);
    if !word.is_empty() && word.chars().all(is_plain) {
        word.into_owned()
    } else {
        format!("'{}'", word.replace('\'', r"'\''"))
    }
}

/// A path as the user would name it: relative, if it lies below the current folder.
pub fn shown(path: &Path) -> String {
    let below = env::current_dir().ok().and_then(|here| path.strip_prefix(here).ok());
    below.filter(|path| *path != Path::new("")).unwrap_or(path).display().to_string()
}

/// Reads a file that xtask or a tool made.
pub fn read(path: &Path) -> Result<Vec<u8>> {
    fs::read(path).with_context(|| format!("cannot read {}", shown(path)))
}

/// Reads a file that the user named, if it has at most `limit` bytes.
pub fn read_input(path: &Path, limit: usize) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(limit as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| bad_input!("cannot read {}: {error}", shown(path)))?;
    if bytes.len() > limit {
        return Err(bad_input!("{}: larger than the limit of {} KiB", shown(path), limit >> 10));
    }
    Ok(bytes)
}

/// Writes a file, and makes its folder if need be.
pub fn write(path: &Path, contents: impl AsRef<[u8]>) -> Result<()> {
    path.parent().map_or(Ok(()), create_folder)?;
    fs::write(path, contents).with_context(|| format!("cannot write {}", shown(path)))
}

/// Finds out, before a long run, whether its result can be written to `path`. A file that is there
/// keeps its contents.
pub fn check_writable(path: &Path) -> Result<()> {
    let existed = path.symlink_metadata().is_ok();
    path.parent()
        .map_or(Ok(()), fs::create_dir_all)
        .and_then(|()| File::options().create(true).append(true).open(path))
        .and_then(|_| if existed { Ok(()) } else { fs::remove_file(path) })
        .map_err(|error| bad_input!("cannot write {}: {error}", shown(path)))
}

/// Makes a folder and its parents.
pub fn create_folder(path: &Path) -> Result<()> {
    fs::create_dir_all(path).with_context(|| format!("cannot create {}", shown(path)))
}

/// The files below a folder, sorted. Cargo's `target` folders and `.git` are left out.
pub fn files_below(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder).with_context(|| format!("cannot list {}", shown(folder)))? {
        let entry = entry?;
        if !entry.file_type()?.is_dir() {
            files.push(entry.path());
        } else if entry.file_name() != "target" && entry.file_name() != ".git" {
            files.extend(files_below(&entry.path())?);
        }
    }
    files.sort();
    Ok(files)
}

/// A claim on a folder against other xtasks. It ends when dropped, or when the process dies.
pub struct FolderLock {
    _folder: File,
}

impl FolderLock {
    /// Makes the folder if need be, and waits for its lock.
    pub fn acquire(folder: &Path) -> Result<Self> {
        create_folder(folder)?;
        if let Some(lock) = Self::try_acquire(folder) {
            return Ok(lock);
        }
        progress("Waiting", format_args!("for another xtask that works in {}", shown(folder)));
        Self::flock(folder, libc::LOCK_EX).with_context(|| format!("cannot lock {}", shown(folder)))
    }

    /// Takes the lock of a folder if it is free.
    pub fn try_acquire(folder: &Path) -> Option<Self> {
        Self::flock(folder, libc::LOCK_EX | libc::LOCK_NB).ok()
    }

    fn flock(folder: &Path, operation: libc::c_int) -> io::Result<Self> {
        let folder = File::open(folder)?;
        // SAFETY: the descriptor is open, and the call touches no memory.
        os_result(unsafe { libc::flock(folder.as_raw_fd(), operation) })?;
        Ok(Self { _folder: folder })
    }
}

/// Waits until one of `streams` is ready for its `libc::POLL*` event, and says which are.
pub fn poll<const N: usize>(
    streams: [(Option<BorrowedFd>, libc::c_short); N],
    deadline: Option<Instant>,
) -> io::Result<[bool; N]> {
    let mut entries = streams.map(|(stream, events)| libc::pollfd {
        fd: stream.map_or(-1, |stream| stream.as_raw_fd()),
        events,
        revents: 0,
    });
    let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
    let millis =
        left.map_or(-1, |left| left.as_micros().div_ceil(1000).min(i32::MAX as u128) as i32);
    // SAFETY: the pointer and the count describe one array.
    match os_result(unsafe { libc::poll(entries.as_mut_ptr(), N as libc::nfds_t, millis) }) {
        Err(error) if error.kind() != io::ErrorKind::Interrupted => Err(error),
        _ => Ok(entries.map(|entry| entry.revents != 0)),
    }
}

/// Reads what a stream that is ready has, up to a pipe's capacity. `None` is its end.
pub fn read_some(stream: &mut impl Read) -> io::Result<Option<Vec<u8>>> {
    let mut bytes = vec![0; 64 << 10];
    match stream.read(&mut bytes) {
        Ok(0) => Ok(None),
        Ok(count) => Ok(Some(bytes[..count].to_vec())),
        Err(error) => match error.kind() {
            io::ErrorKind::ConnectionReset => Ok(None),
            io::ErrorKind::Interrupted | io::ErrorKind::WouldBlock => Ok(Some(Vec::new())),
            _ => Err(error),
        },
    }
}

/// Turns the return value of a C library call into a result.
pub fn os_result(value: libc::c_int) -> io::Result<libc::c_int> {
    if value < 0 { Err(io::Error::last_os_error()) } else { Ok(value) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shell_reads_quoted_words_back() {
        for word in ["plain", "", "two words", "it's", "$HOME `id` \"x\" \\ *", "é;\n"] {
            let script = format!("printf %s {}", quote(word));
            assert_eq!(output(Command::new("sh").args(["-c", &script])).unwrap(), word);
        }
    }

    #[test]
    fn an_endless_input_is_refused() {
        let error = read_input(Path::new("/dev/zero"), 1024).unwrap_err();
        assert_eq!(error.to_string(), "/dev/zero: larger than the limit of 1 KiB");
    }
}
