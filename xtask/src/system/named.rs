//! The ABI's values that `system.toml` writes as a word.

use std::fmt;

use pawl_abi::board::Device;
use pawl_abi::image::{Polarity, Restart, Trigger};
use pawl_abi::{Delivery, Privileges};
use serde::de::{self, Visitor};
use serde::{Deserialize, Deserializer};

use crate::setup::Float;

/// One of a few values, written as a word.
#[derive(Clone, Copy)]
pub struct Named<T>(pub T);

/// What a process may do with a region.
#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    Read,
    Write,
}

macro_rules! named {
    ($($kind:ty: $choices:expr;)*) => {$(
        impl<'de> Deserialize<'de> for Named<$kind> {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                deserializer.deserialize_str(Choices(&$choices))
            }
        }
    )*};
}

named! {
    Restart: [
        ("never", Restart::Never),
        ("on-failure", Restart::OnFailure),
        ("always", Restart::Always),
    ];
    Float: [("software", Float::Software), ("hardware", Float::Hardware)];
    Access: [("read", Access::Read), ("write", Access::Write)];
    Trigger: [("edge", Trigger::Edge), ("level", Trigger::Level)];
    Polarity: [("high", Polarity::High), ("low", Polarity::Low)];
    Delivery: [("fixed", Delivery::Fixed), ("lowest", Delivery::Lowest)];
    Device: Device::ALL.iter().map(|&device| (device.name(), device)).collect::<Vec<_>>();
    Privileges: [
        ("inspect", Privileges::INSPECT),
        ("route", Privileges::ROUTE),
        ("power", Privileges::POWER),
        ("supervise", Privileges::SUPERVISE),
        ("bus", Privileges::BUS),
    ];
}

struct Choices<'a, T>(&'a [(&'a str, T)]);

impl<T: Copy> Visitor<'_> for Choices<'_, T> {
    type Value = Named<T>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let names: Vec<_> = self.0.iter().map(|(name, _)| format!("\"{name}\"")).collect();
        f.write_str(&names.join(" or "))
    }

    fn visit_str<E: de::Error>(self, word: &str) -> Result<Named<T>, E> {
        let chosen = self.0.iter().find(|(name, _)| *name == word);
        chosen.map(|&(_, value)| Named(value)).ok_or_else(|| {
            let names: Vec<_> = self.0.iter().map(|(name, _)| format!("`{name}`")).collect();
            E::custom(format!("unknown name `{word}`, expected one of {}", names.join(", ")))
        })
    }
}
