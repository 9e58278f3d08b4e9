//! What the `net` service shares with the card's driver. Applications use
//! [`pawl::net`](crate::net) instead.
//!
//! A driver writes each frame that arrives as a record to the pipe in the region [`RECEIVED`], and
//! sends the records of [`TO_SEND`]. The note of the former is the card's address, from [`card_note`].

mod pipe;
#[doc(hidden)]
pub mod sockets;

pub use pipe::{Reader, Writer};

/// The service's name.
pub const SERVICE: &str = "net";
/// The region of the frames that the card has received.
pub const RECEIVED: &str = "net-received";
/// The region of the frames that the card is to send.
pub const TO_SEND: &str = "net-to-send";
/// The longest Ethernet frame, without its checksum.
pub const MAX_FRAME: usize = 1514;

/// The note by which a driver says that its card is ready, and has this address.
pub fn card_note([a, b, c, d, e, f]: [u8; 6]) -> u64 {
    u64::from_be_bytes([0, 1, a, b, c, d, e, f])
}
