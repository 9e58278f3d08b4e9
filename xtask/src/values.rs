//! Values that TOML files and the command line spell with units, or in more than one way.

use std::fmt;
use std::marker::PhantomData;
use std::str::FromStr;
use std::time::Duration;

use pawl_abi::CpuSet;
use serde::de::value::SeqAccessDeserializer;
use serde::de::{self, IntoDeserializer, Visitor};
use serde::{Deserialize, Deserializer};

/// Text, or a number that stands for its digits.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Word(pub String);

impl fmt::Display for Word {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl<'de> Deserialize<'de> for Word {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Digits;
        impl Visitor<'_> for Digits {
            type Value = Word;

            fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str("a number or a string")
            }

            fn visit_i64<E>(self, number: i64) -> Result<Word, E> {
                Ok(Word(number.to_string()))
            }

            fn visit_f64<E>(self, number: f64) -> Result<Word, E> {
                Ok(Word(format!("{number:?}")))
            }

            fn visit_str<E>(self, text: &str) -> Result<Word, E> {
                Ok(Word(text.to_owned()))
            }
        }
        deserializer.deserialize_any(Digits)
    }
}

/// Reads each type from a [`Word`] as it is read from the command line.
macro_rules! deserialize_from_word {
    ($($name:ty),*) => {$(
        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                Word::deserialize(deserializer)?.0.trim().parse().map_err(de::Error::custom)
            }
        }
    )*};
}
deserialize_from_word!(Bytes, Nanoseconds, Picoseconds, Seconds, PortRange, Level);

/// A size such as `4096` or `64KiB`.
#[derive(Clone, Copy, Debug)]
pub struct Bytes(pub u64);

impl FromStr for Bytes {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let units = [("", 1), ("B", 1), ("KiB", 1 << 10), ("MiB", 1 << 20), ("GiB", 1 << 30)];
        let decimal = ["K", "KB", "M", "MB", "G", "GB"].map(|unit| (unit, 1 << 30));
        let refusal = || match quantity(text, &decimal) {
            Some(_) => format!("`{text}` could count in 1,000s or in 1,024s; use KiB, MiB or GiB"),
            None => format!("`{text}` is not a whole number of bytes; use B, KiB, MiB or GiB"),
        };
        quantity(text, &units).map(Self).ok_or_else(refusal)
    }
}

/// A duration such as `250us`.
#[derive(Clone, Copy, Debug)]
pub struct Nanoseconds(pub u64);

impl FromStr for Nanoseconds {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let refusal =
            || format!("`{text}` is not a duration such as \"250us\"; use ns, us, ms or s");
        quantity(text, &TIME_UNITS).map(Self).ok_or_else(refusal)
    }
}

/// A short duration such as `0.4ns`, which is not zero.
#[derive(Clone, Copy, Debug)]
pub struct Picoseconds(pub u64);

impl FromStr for Picoseconds {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match quantity(text, &TIME_UNITS.map(|(unit, factor)| (unit, factor * 1000))) {
            Some(time @ 1..=1_000_000_000) => Ok(Self(time)),
            _ => Err(format!("`{text}` is not a duration from \"0.001ns\" to \"1ms\"")),
        }
    }
}

/// The largest first. The micro sign and the Greek mu look alike.
const TIME_UNITS: [(&str, u128); 6] = [
    ("s", 1_000_000_000),
    ("ms", 1_000_000),
    ("us", 1000),
    ("\u{b5}s", 1000),
    ("\u{3bc}s", 1000),
    ("ns", 1),
];

impl fmt::Display for Nanoseconds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let nanos = u128::from(self.0);
        let whole = TIME_UNITS.into_iter().find(|(_, factor)| nanos.is_multiple_of(*factor));
        let (unit, factor) = whole.unwrap_or(("ns", 1));
        write!(f, "{}{unit}", nanos / factor)
    }
}

/// A decimal number times its unit, if that is whole and fits. The case of ASCII letters does not
/// matter. A capital mu is no unit, since it looks like the M of `MS`.
fn quantity(text: &str, units: &[(&str, u128)]) -> Option<u64> {
    let unit = text.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
    let number = &text[..text.len() - unit.len()];
    let (_, factor) =
        units.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit.trim_start()))?;
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let scaled = [whole, fraction].concat().parse::<u128>().ok()?.checked_mul(*factor)?;
    let scale = 10u128.checked_pow(fraction.len().try_into().ok()?)?;
    scaled.is_multiple_of(scale).then(|| (scaled / scale).try_into().ok())?
}

/// A length of host or guest time, as a number of seconds.
#[derive(Clone, Copy, Debug)]
pub struct Seconds(pub Duration);

impl FromStr for Seconds {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const A_YEAR: f64 = 365.0 * 86_400.0;
        match text.parse() {
            Ok(seconds @ 0.001..=A_YEAR) => Ok(Self(Duration::from_secs_f64(seconds))),
            _ => Err(format!("`{text}` is not a number of seconds from 0.001 to {A_YEAR}")),
        }
    }
}

/// A list of CPUs such as `0,2-3`, with at least one.
#[derive(Clone, Copy, Debug)]
pub struct CpuList(pub CpuSet);

impl FromStr for CpuList {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.replace(", ", ",").parse::<CpuSet>() {
            Ok(cpus) if !cpus.is_empty() => Ok(Self(cpus)),
            _ => Err(format!("`{text}` is not a list of CPUs from 0 to 63, such as \"0,2-3\"")),
        }
    }
}

impl<'de> Deserialize<'de> for CpuList {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Cpus;
        impl<'de> Visitor<'de> for Cpus {
            type Value = CpuList;

            fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str("CPUs such as 1, [0, 1] or \"0,2-3\"")
            }

            fn visit_i64<E: de::Error>(self, number: i64) -> Result<CpuList, E> {
                self.visit_str(&number.to_string())
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<CpuList, E> {
                text.trim().parse().map_err(E::custom)
            }

            fn visit_seq<A: de::SeqAccess<'de>>(self, list: A) -> Result<CpuList, A::Error> {
                let parts = Vec::<CpuList>::deserialize(SeqAccessDeserializer::new(list))?;
                let cpus: CpuSet = parts.iter().flat_map(|part| part.0.iter()).collect();
                if cpus.is_empty() {
                    return Err(de::Error::custom(
                        "the list has no CPU; leave the key out for the default",
                    ));
                }
                Ok(CpuList(cpus))
            }
        }
        deserializer.deserialize_any(Cpus)
    }
}

/// One I/O port, or `FIRST-LAST`.
#[derive(Clone, Copy, Debug)]
pub struct PortRange {
    /// The first port.
    pub first: u16,
    /// The last port.
    pub last: u16,
}

impl FromStr for PortRange {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let port = |text: &str| match text.trim().to_ascii_lowercase().strip_prefix("0x") {
            Some(digits) => u16::from_str_radix(digits, 16).ok(),
            None => text.trim().parse().ok(),
        };
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        match port(first).zip(port(last)) {
            Some((first, last)) if first <= last => Ok(Self { first, last }),
            _ => {
                Err(format!("`{text}` is not a port up to 0xffff, or a range like \"0x300-0x307\""))
            }
        }
    }
}

/// The priority of a thread.
#[derive(Clone, Copy, Debug)]
pub struct Level(pub pawl_abi::Priority);

impl FromStr for Level {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.parse() {
            Ok(level @ 1..) => Ok(Self(pawl_abi::Priority::new(level))),
            _ => Err(format!("`{text}` is out of range: a priority is from 1 to 255")),
        }
    }
}

/// One value, or a list of different ones that has at least one.
#[derive(Debug)]
pub struct OneOrMore<T>(pub Vec<T>);

impl<'de, T: Deserialize<'de> + PartialEq> Deserialize<'de> for OneOrMore<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(ValueOrList(PhantomData)).map(Self)
    }
}

struct ValueOrList<T>(PhantomData<T>);

fn one<'de, T: Deserialize<'de>, E: de::Error>(
    value: impl IntoDeserializer<'de, E>,
) -> Result<Vec<T>, E> {
    T::deserialize(value.into_deserializer()).map(|value| vec![value])
}

impl<'de, T: Deserialize<'de> + PartialEq> Visitor<'de> for ValueOrList<T> {
    type Value = Vec<T>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a value or a list")
    }

    fn visit_bool<E: de::Error>(self, value: bool) -> Result<Vec<T>, E> {
        one(value)
    }

    fn visit_i64<E: de::Error>(self, value: i64) -> Result<Vec<T>, E> {
        one(value)
    }

    fn visit_str<E: de::Error>(self, value: &str) -> Result<Vec<T>, E> {
        one(value)
    }

    fn visit_seq<A: de::SeqAccess<'de>>(self, list: A) -> Result<Vec<T>, A::Error> {
        let values = Vec::<T>::deserialize(SeqAccessDeserializer::new(list))?;
        if !(1..=64).contains(&values.len()) {
            return Err(de::Error::custom("a list needs from 1 to 64 values"));
        }
        if (0..values.len()).any(|index| values[..index].contains(&values[index])) {
            return Err(de::Error::custom("the list has a value twice"));
        }
        Ok(values)
    }
}

#[cfg(test)]
mod tests;
