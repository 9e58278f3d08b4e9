//! The text that a program is started with.

use alloc::string::String;

use pawl_abi::syscall::Topic;

use crate::sys;

/// The process's `args` in `system.toml`.
pub fn args() -> String {
    text(Topic::Arguments)
}

/// The kernel's command line.
pub fn command_line() -> String {
    text(Topic::CommandLine)
}

/// The value of the word `KEY=VALUE` on the command line, or else in the process's `args`.
pub fn setting(key: &str) -> Option<String> {
    [command_line(), args()].iter().find_map(|text| find(text, key).map(String::from))
}

fn text(topic: Topic) -> String {
    let bytes = sys::inspect_bytes(topic).expect("a process may read how it was started");
    String::from_utf8_lossy(&bytes).into_owned()
}

fn find<'a>(text: &'a str, key: &str) -> Option<&'a str> {
    text.split_whitespace().rev().find_map(|word| word.strip_prefix(key)?.strip_prefix('='))
}

#[test]
fn a_setting_is_the_last_word_with_exactly_its_key() {
    assert_eq!(find("seed=1 seeds=2 reseed=3  seed=4=5 seed", "seed"), Some("4=5"));
    assert_eq!(find("seeds=2 seed", "seed"), None);
    assert_eq!(find("seed=", "seed"), Some(""));
}
