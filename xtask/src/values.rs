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
deserialize_from_word!(Bytes, Nanoseconds, Seconds, CpuList, PortRange, Level);

/// A size such as `4096` or `64KiB`.
#[derive(Clone, Copy, Debug)]
pub struct Bytes(pub u64);

impl FromStr for Bytes {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let units = [("", 1), ("B", 1), ("KiB", 1 << 10), ("MiB", 1 << 20), ("GiB", 1 << 30)];
        let refusal = || format!("`{text}` is not a whole number of bytes; use B, KiB, MiB or GiB");
        quantity(text, &units).map(Self).ok_or_else(refusal)
    }
}

/// A duration such as `250us`.
#[derive(Clone, Copy, Debug)]
pub struct Nanoseconds(pub u64);

impl FromStr for Nanoseconds {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let units =
            [("ns", 1), ("us", 1000), ("µs", 1000), ("ms", 1_000_000), ("s", 1_000_000_000)];
        let refusal =
            || format!("`{text}` is not a duration such as \"250us\"; use ns, us, ms or s");
        quantity(text, &units).map(Self).ok_or_else(refusal)
    }
}

/// A decimal number times its unit, if that is whole and fits.
fn quantity(text: &str, units: &[(&str, u128)]) -> Option<u64> {
    let unit = text.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
    let number = &text[..text.len() - unit.len()];
    let (_, factor) = units.iter().find(|(name, _)| *name == unit.trim_start())?;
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
mod tests {
    use super::*;

    #[test]
    fn quantities_are_exact() {
        let bytes = |text: &str| text.parse::<Bytes>().ok().map(|size| size.0);
        assert_eq!(["4096", "64KiB", "1.5 MiB"].map(bytes), [4096, 65_536, 1_572_864].map(Some));
        for bad in ["", "KiB", "1.5", "-1", "4KB", "1,024", "1.2.3KiB", "99999999999999GiB"] {
            assert_eq!(bytes(bad), None, "{bad}");
        }
        let nanos = |text: &str| text.parse::<Nanoseconds>().ok().map(|time| time.0);
        assert_eq!(
            ["0.1ms", "250µs", "2s"].map(nanos),
            [100_000, 250_000, 2_000_000_000].map(Some)
        );
        assert_eq!(["5", "0.5ns", "1min"].map(nanos), [None; 3]);
    }

    #[test]
    fn seconds_are_positive_and_finite() {
        assert_eq!("1.5".parse::<Seconds>().unwrap().0, Duration::from_millis(1500));
        for bad in ["0", "-1", "NaN", "inf", "1e30", "soon"] {
            assert!(bad.parse::<Seconds>().is_err(), "{bad}");
        }
    }
}
