//! The types of the language and the runtime that can travel in a message.

use alloc::string::String;
use alloc::vec::Vec;

use super::{Decoder, Encoder, Kind, Shape, Wire, largest, sum};
use crate::time::{Duration, Instant};
use crate::{CpuSet, Error, Priority};

/// Implements `Wire` for types that are one word, from the conversions to it and back.
macro_rules! one_word {
    ($($($type:ty),+: $kind:ident, |$value:ident| $to:expr, |$word:ident| $from:expr;)*) => {$($(
        impl Wire for $type {
            const WORDS: usize = 1;
            const SHAPE: &'static Shape = &Shape::leaf::<Self>(Kind::$kind);

            #[inline(always)]
            fn encode(&self, encoder: &mut Encoder) {
                let $value = *self;
                encoder.word($to);
            }

            #[inline(always)]
            fn decode(decoder: &mut Decoder) -> Option<Self> {
                let $word = decoder.word()?;
                $from
            }
        }
    )+)*};
}

one_word! {
    u64: Wide, |value| value, |word| Some(word);
    i64: Signed, |value| value as u64, |word| Some(word as i64);
    usize: Wide, |value| value as u64, |word| word.try_into().ok();
    u8, u16, u32: Narrow, |value| value as u64, |word| word.try_into().ok();
    i8, i16, i32, isize: Signed, |value| value as u64, |word| (word as i64).try_into().ok();
    f32: F32, |value| value.to_bits().into(), |word| word.try_into().ok().map(f32::from_bits);
    f64: F64, |value| value.to_bits(), |word| Some(f64::from_bits(word));
    bool: Bool, |value| value.into(), |word| (word < 2).then_some(word == 1);
    char: Char, |value| value.into(), |word| char::from_u32(word.try_into().ok()?);
    Error: Error, |value| value as u64, |word| Error::from_raw(word);
    Instant: Instant, |value| value.0, |word| Some(Instant(word));
    Priority: Narrow, |value| value.get().into(), |word| word.try_into().ok().map(Priority::new);
    CpuSet: Wide, |value| value.bits(), |word| Some(CpuSet::from_bits(word));
}

impl Wire for Duration {
    const WORDS: usize = 2;
    const SHAPE: &'static Shape = &Shape::leaf::<Self>(Kind::Duration);

    #[inline]
    fn encode(&self, encoder: &mut Encoder) {
        (self.as_secs(), self.subsec_nanos()).encode(encoder);
    }

    #[inline]
    fn decode(decoder: &mut Decoder) -> Option<Self> {
        let (seconds, nanos) = Wire::decode(decoder)?;
        (nanos < 1_000_000_000).then(|| Self::new(seconds, nanos))
    }
}

impl Wire for Vec<u8> {
    const SHAPE: &'static Shape = &Shape::leaf::<Self>(Kind::Bytes);

    #[inline]
    fn encode(&self, encoder: &mut Encoder) {
        encoder.string(self);
    }

    #[inline]
    fn decode(decoder: &mut Decoder) -> Option<Self> {
        decoder.string().map(Self::from)
    }
}

impl Wire for String {
    const SHAPE: &'static Shape = &Shape::leaf::<Self>(Kind::Bytes);

    fn encode(&self, encoder: &mut Encoder) {
        encoder.string(self.as_bytes());
    }

    fn decode(decoder: &mut Decoder) -> Option<Self> {
        core::str::from_utf8(decoder.string()?).ok().map(Self::from)
    }
}

impl<T: Wire, const N: usize> Wire for [T; N] {
    const WORDS: usize = T::WORDS.saturating_mul(N);
    const SHAPE: &'static Shape = &Shape::new::<Self>(Kind::Array, N as u32, &[("", T::SHAPE)]);

    #[inline(always)]
    fn encode(&self, encoder: &mut Encoder) {
        for item in self {
            item.encode(encoder);
        }
    }

    #[inline(always)]
    fn decode(decoder: &mut Decoder) -> Option<Self> {
        let mut items = [const { None }; N];
        for item in &mut items {
            *item = Some(T::decode(decoder)?);
        }
        Some(items.map(|item| item.expect("every item was decoded")))
    }
}

impl<T: Wire> Wire for Option<T> {
    const WORDS: usize = T::WORDS.saturating_add(1);
    const SHAPE: &'static Shape =
        &Shape::choice::<Self>(&[("None", <()>::SHAPE), ("Some", T::SHAPE)]);

    #[inline(always)]
    fn encode(&self, encoder: &mut Encoder) {
        self.is_some().encode(encoder);
        if let Some(value) = self {
            value.encode(encoder);
        }
    }

    #[inline(always)]
    fn decode(decoder: &mut Decoder) -> Option<Self> {
        if bool::decode(decoder)? { T::decode(decoder).map(Some) } else { Some(None) }
    }
}

impl<T: Wire, E: Wire> Wire for Result<T, E> {
    const WORDS: usize = largest(&[T::WORDS, E::WORDS]).saturating_add(1);
    const SHAPE: &'static Shape = &Shape::choice::<Self>(&[("Ok", T::SHAPE), ("Err", E::SHAPE)]);

    #[inline(always)]
    fn encode(&self, encoder: &mut Encoder) {
        self.is_err().encode(encoder);
        match self {
            Ok(value) => value.encode(encoder),
            Err(error) => error.encode(encoder),
        }
    }

    #[inline(always)]
    fn decode(decoder: &mut Decoder) -> Option<Self> {
        if bool::decode(decoder)? {
            E::decode(decoder).map(Err)
        } else {
            T::decode(decoder).map(Ok)
        }
    }
}

macro_rules! tuples {
    ($(($($part:ident $index:tt),*))*) => {$(
        #[allow(unused_variables, reason = "the empty tuple uses neither")]
        impl<$($part: Wire),*> Wire for ($($part,)*) {
            const WORDS: usize = sum(&[$($part::WORDS),*]);
            const SHAPE: &'static Shape = &Shape::sequence::<Self>(&[$(("", $part::SHAPE)),*]);

            #[inline(always)]
            fn encode(&self, encoder: &mut Encoder) {
                $(self.$index.encode(encoder);)*
            }

            #[inline(always)]
            fn decode(decoder: &mut Decoder) -> Option<Self> {
                Some(($($part::decode(decoder)?,)*))
            }
        }
    )*};
}
tuples!(()(A 0)(A 0, B 1)(A 0, B 1, C 2)(A 0, B 1, C 2, D 3));
