//! Connects standard input to a machine's serial line.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;

use anyhow::{Context, Result};

use super::terminal::{RawTerminal, is_in_background};
use super::{Ending, Guest, PROMPT, Sign};
use crate::host;

/// Enough output to hold any panic report.
const KEPT_OUTPUT: usize = 1 << 20;

/// Passes standard input to the guest until the machine ends, which the end of the input does not
/// bring about.
pub fn attach(guest: &mut Guest) -> Result<Ending> {
    let terminal = RawTerminal::enter().context("cannot set the terminal up")?;
    if terminal.is_some() {
        host::note("Ctrl-C ends the machine.");
    }
    // `Stdin` has a buffer, whose contents `poll` would not report.
    let input = io::stdin().as_fd().try_clone_to_owned().map(File::from);
    let mut input = input.ok().filter(|_| !is_in_background());
    loop {
        let complaints = guest.take_complaints();
        if !complaints.is_empty() {
            host::note(complaints);
        }
        // Standard error may be the same terminal, so this must not cut into a line.
        let output = guest.transcript.bytes();
        let is_at_prompt = output.ends_with(PROMPT.as_bytes());
        if is_at_prompt || output.ends_with(b"\n") || guest.ending().is_some() {
            let backtraces = guest.backtraces.take(usize::MAX);
            if !backtraces.is_empty() {
                let line_end = if is_at_prompt { "\n" } else { "" };
                host::note(format_args!("{line_end}{}", backtraces.trim_end()));
            }
        }
        if let Some(ending) = guest.ending() {
            return Ok(ending);
        }
        // Firmware and boot loaders take keys for themselves, and setting a UART up empties it.
        let wants_input = guest.transcript.has(Sign::Started) && !guest.has_unsent_input();
        let watched = input.as_mut().filter(|_| wants_input);
        if guest.advance(watched.as_deref().map(File::as_fd))?
            && let Some(stream) = watched
        {
            match host::read_some(stream) {
                Ok(Some(typed)) => guest.send(&typed),
                // `nohup` leaves an input that cannot be read.
                Ok(None) | Err(_) => input = None,
            }
        }
        guest.transcript.keep_last(KEPT_OUTPUT);
    }
}
