//! The kernel's command line. It is a list of words, and each word of the form `key=value` is an option.

use core::str::FromStr;

use spin::Once;

use crate::sync::Kernel;
use crate::upcall::Upcalls;

/// The longest command line, in bytes.
pub const MAX_LENGTH: usize = 2048;

static TEXT: Once<([u8; MAX_LENGTH], usize)> = Once::new();

/// Keeps a copy of `bytes`, up to the first zero.
pub(crate) fn set(bytes: &[u8]) {
    let text = bytes.split(|&byte| byte == 0).next().unwrap_or_default();
    if text.len() > MAX_LENGTH || core::str::from_utf8(text).is_err() {
        Kernel::refuse(format_args!(
            "the command line must be UTF-8, and at most {MAX_LENGTH} bytes"
        ));
    }
    TEXT.call_once(|| {
        (core::array::from_fn(|index| text.get(index).copied().unwrap_or(0)), text.len())
    });
}

/// The whole command line.
pub fn text() -> &'static str {
    TEXT.get()
        .and_then(|(bytes, length)| core::str::from_utf8(&bytes[..*length]).ok())
        .unwrap_or_default()
}

/// The value of the last option named `key`.
pub fn option(key: &str) -> Option<&'static str> {
    text().split_ascii_whitespace().rev().find_map(|word| word.strip_prefix(key)?.strip_prefix('='))
}

/// The value of an option that is one of two words. Any other ends the boot.
pub fn choice(key: &str, words @ [one, other]: &[&str; 2]) -> Option<&'static str> {
    option(key).inspect(|value| {
        if !words.contains(value) {
            Kernel::refuse(format_args!(
                "`{key}={value}` on the command line is neither `{one}` nor `{other}`"
            ))
        }
    })
}

/// The value of a numeric option. Anything but a number ends the boot.
pub fn number<T: FromStr>(key: &str) -> Option<T> {
    let value = option(key)?;
    let bad = |_| {
        Kernel::refuse(format_args!("`{key}={value}` on the command line is not a number in range"))
    };
    Some(value.parse().unwrap_or_else(bad))
}
