//! A way to send a server what it does not expect.

use pawl::ipc::{Decoder, Encoder, Wire};

/// Travels as a `T`. Its `Wire` is hand-written, so it agrees with any type on the other side.
#[derive(Debug)]
pub struct Unchecked<T>(pub T);

impl<T: Wire> Wire for Unchecked<T> {
    const WORDS: usize = T::WORDS;

    fn encode(&self, encoder: &mut Encoder) {
        self.0.encode(encoder);
    }

    fn decode(decoder: &mut Decoder) -> Option<Self> {
        T::decode(decoder).map(Self)
    }
}
