//! What the words of a message mean, so that a client and a server can compare their types.

use core::any::type_name;

/// The layout of a [`Wire`](super::Wire) type.
#[derive(Debug)]
pub struct Shape {
    pub(super) kind: Kind,
    pub(super) type_name: fn() -> &'static str,
    /// An array's length, an integer's size, or what tells one sort of capability from another.
    pub(super) detail: u32,
    pub(super) parts: Parts,
    /// A hash of all the above but the types' names.
    fingerprint: u32,
    pub(super) may_hold_capability: bool,
}

/// Fields or variants, each with its name. A part of a tuple or an array has an empty one.
type Parts = &'static [(&'static str, &'static Shape)];

/// Kinds travel between programs, so their numbers never change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    /// A hand-written `Wire`, which may send anything.
    Opaque = 0,
    Sequence = 1,
    Array = 2,
    /// A tag, and then that variant.
    Choice = 3,
    Bytes = 4,
    Capability = 5,
    /// An unsigned integer of less than a word.
    Narrow = 6,
    /// An unsigned integer of a whole word, which would take a negative number for a huge one.
    Wide = 7,
    Signed = 8,
    F32 = 9,
    F64 = 10,
    Bool = 11,
    Char = 12,
    Error = 13,
    Instant = 14,
    Duration = 15,
}

impl Kind {
    /// A kind that a later runtime has added is as unknown as a hand-written type.
    pub(super) fn from_raw(number: u8) -> Self {
        use Kind::*;
        [Sequence, Array, Choice, Bytes, Capability, Narrow, Wide, Signed]
            .into_iter()
            .chain([F32, F64, Bool, Char, Error, Instant, Duration])
            .find(|&kind| kind as u8 == number)
            .unwrap_or(Opaque)
    }
}

impl Shape {
    /// A struct, a tuple, or what one variant holds.
    pub const fn sequence<T>(fields: Parts) -> Self {
        Self::new::<T>(Kind::Sequence, 0, fields)
    }

    /// An enum.
    pub const fn choice<T>(variants: Parts) -> Self {
        Self::new::<T>(Kind::Choice, 0, variants)
    }

    pub(crate) const fn leaf<T>(kind: Kind) -> Self {
        let is_integer = matches!(kind, Kind::Narrow | Kind::Wide | Kind::Signed);
        Self::new::<T>(kind, if is_integer { size_of::<T>() as u32 } else { 0 }, &[])
    }

    pub(crate) const fn capability<T>(sort: &str) -> Self {
        Self::new::<T>(Kind::Capability, hash(HASH_START, sort.as_bytes()), &[])
    }

    pub(super) const fn new<T>(kind: Kind, detail: u32, parts: Parts) -> Self {
        let mut fingerprint = hash(hash(HASH_START, &[kind as u8]), &detail.to_le_bytes());
        let mut may_hold_capability = matches!(kind, Kind::Capability | Kind::Opaque);
        let mut rest = parts;
        while let [(name, part), later @ ..] = rest {
            fingerprint = hash(hash(fingerprint, name.as_bytes()), &part.fingerprint.to_le_bytes());
            may_hold_capability |= part.may_hold_capability;
            rest = later;
        }
        Self { kind, type_name: type_name::<T>, detail, parts, fingerprint, may_hold_capability }
    }

    pub(super) const fn fingerprint(&self) -> u32 {
        self.fingerprint
    }
}

pub(crate) const HASH_START: u32 = 0x811c_9dc5;

/// Adds bytes to an FNV-1a hash.
pub(crate) const fn hash(mut state: u32, mut bytes: &[u8]) -> u32 {
    while let [byte, rest @ ..] = bytes {
        state = (state ^ *byte as u32).wrapping_mul(0x0100_0193);
        bytes = rest;
    }
    state
}
