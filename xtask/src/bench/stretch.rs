//! Names the source lines between which interrupts or preemption stayed off.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;

use super::table::grouped;
use crate::executable::Frame;

/// The code that switches them on a caller's behalf. Naming it would say nothing.
const PLUMBING: [&str; 6] = [
    "kernel/sync",
    "kernel/src/arch",
    "kernel/src/diag/probe.rs",
    "kernel/src/preempt.rs",
    "kernel/src/platform.rs",
    "kernel/src/sync.rs",
];

/// How many stretches of each kind are shown.
const SHOWN: usize = 6;

/// The longest stretch of each kind between each two places.
#[derive(Default)]
pub struct Stretches(BTreeMap<String, BTreeMap<String, u64>>);

impl Stretches {
    /// Adds the probe's lines, which have the form `stretch: KIND LENGTH 0xBEGIN..0xEND`.
    pub fn read(&mut self, output: &str, pawl: &Path, frames: impl Fn(u64) -> Vec<Frame>) {
        for (_, rest) in output.lines().filter_map(|line| line.split_once("stretch: ")) {
            if let [kind, length, addresses] = Vec::from_iter(rest.split(' '))[..]
                && let Ok(length) = length.parse()
            {
                let places = self.0.entry(kind.replace('_', " ")).or_default();
                let longest = places.entry(locate(addresses, pawl, &frames)).or_default();
                *longest = (*longest).max(length);
            }
        }
    }
}

impl fmt::Display for Stretches {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (kind, places) in &self.0 {
            writeln!(f, "\nthe longest stretches with {kind}, in instructions:")?;
            let mut places = Vec::from_iter(places);
            places.sort_by_key(|&(_, &length)| Reverse(length));
            for (place, &length) in places.into_iter().take(SHOWN) {
                writeln!(f, "{:>9}  {place}", grouped(length))?;
            }
        }
        Ok(())
    }
}

/// Turns `0xBEGIN..0xEND` into `FILE:LINE to FILE:LINE`, with files relative to `pawl`.
pub fn locate(addresses: &str, pawl: &Path, frames: impl Fn(u64) -> Vec<Frame>) -> String {
    let place = |word: &str| {
        let address = u64::from_str_radix(word.strip_prefix("0x")?, 16).ok()?;
        responsible(&frames(address), pawl)
    };
    let places = addresses.split("..").map(|word| place(word).unwrap_or_else(|| word.to_owned()));
    Vec::from_iter(places).join(" to ")
}

/// The innermost line of Pawl's that is not plumbing, or else the outermost.
fn responsible(frames: &[Frame], pawl: &Path) -> Option<String> {
    let sources = frames.iter().filter_map(|frame| frame.source.as_ref());
    let ours = sources.filter_map(|(file, line)| Some((file.strip_prefix(pawl).ok()?, line)));
    let is_plumbing = |file: &Path| PLUMBING.iter().any(|part| file.starts_with(part));
    match ours.clone().find(|(file, _)| !is_plumbing(file)).or(ours.clone().next_back()) {
        Some((file, line)) => Some(format!("{}:{line}", file.display())),
        None => frames.last().map(|frame| frame.function.clone()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_caller_of_the_lock_is_named() {
        let files =
            ["/core/ptr.rs", "/p/kernel/sync/a.rs", "/p/kernel/src/b.rs", "/p/kernel/src/c.rs"];
        // Address N lies in the first N of these.
        let frames = |address: u64| {
            let frame =
                |file: &&str| Frame { function: "f".into(), source: Some((file.into(), 7)) };
            files[..address as usize].iter().map(frame).collect()
        };
        let locate = |addresses| locate(addresses, Path::new("/p"), frames);
        assert_eq!(locate("0x4..0x2"), "kernel/src/b.rs:7 to kernel/sync/a.rs:7");
        assert_eq!(locate("0x1..0x0"), "f to 0x0");
    }

    #[test]
    fn the_plumbing_is_where_the_list_says() {
        let pawl = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
        assert_eq!(
            Vec::from_iter(PLUMBING.iter().filter(|it| !pawl.join(it).exists())),
            [""; 0].each_ref()
        );
    }

    #[test]
    fn each_place_is_shown_once_and_the_longest_first() {
        let mut stretches = Stretches::default();
        let output =
            "stretch: a_off 5 0x1..0x2\nstretch: a_off 1200 0x3..0x4\nstretch: a_off 7 0x1..0x2";
        stretches.read(output, Path::new("/p"), |_| Vec::new());
        let text = stretches.to_string();
        let lines = Vec::from_iter(text.lines().skip(2).map(str::trim));
        assert_eq!(lines, ["1,200  0x3 to 0x4", "7  0x1 to 0x2"]);
    }
}
