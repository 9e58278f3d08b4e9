use alloc::string::String;
use alloc::vec;
use alloc::vec::Vec;

use pawl_abi::syscall::MESSAGE_BYTES;

use super::*;
use crate::Error;
use crate::time::Duration;

crate::wire! {
    #[derive(Debug, PartialEq)]
    struct Point {
        x: i16,
        y: f32,
    }

    #[derive(Debug, PartialEq)]
    enum Shape {
        Nothing,
        Dot(Point),
        Line { from: Point, to: Point, dashed: bool },
    }
}

type Message = ([u64; MESSAGE_WORDS], Vec<u8>);

fn encode(value: &impl Wire) -> Option<Message> {
    let mut buffer = [MaybeUninit::uninit(); MESSAGE_BYTES];
    let mut encoder = Encoder::new(&mut buffer);
    value.encode(&mut encoder);
    let Encoded { words, length, .. } = encoder.finish()?;
    // SAFETY: the encoder has written that many bytes.
    Some((words, buffer[..length].iter().map(|byte| unsafe { byte.assume_init() }).collect()))
}

fn decode<T: Wire>((words, bytes): &Message) -> Option<T> {
    T::decode(&mut Decoder::new(*words, bytes, None))
}

fn survives<T: Wire + PartialEq + core::fmt::Debug>(value: T) {
    assert_eq!(decode(&encode(&value).unwrap()), Some(value));
}

#[test]
fn values_come_back_unchanged() {
    survives((i8::MIN, u64::MAX, 'é', -0.5f64));
    survives(Shape::Nothing);
    survives(Shape::Dot(Point { x: -3, y: 1.5 }));
    survives(Shape::Line { from: Point { x: 1, y: 2. }, to: Point { x: 3, y: 4. }, dashed: true });
    survives(Err::<Option<Duration>, _>(Error::Busy));
    survives((String::from("père"), [7u16; 20], vec![1u8, 2, 3], Some(Duration::MAX)));
}

#[test]
fn the_layout_is_tags_and_fields_in_order() {
    let message = encode(&(Shape::Dot(Point { x: -1, y: 0. }), String::from("ab"))).unwrap();
    assert_eq!(message, ([1, u64::MAX, 0, 2, 0, 0, 0, 0], b"ab".to_vec()));
    assert_eq!((Point::WORDS, Shape::WORDS, Option::<String>::WORDS), (2, 6, usize::MAX));
}

#[test]
fn a_message_ends_at_its_limit() {
    survives(vec![9u8; MESSAGE_BYTES]);
    survives([3u64; MESSAGE_WORDS + MESSAGE_BYTES / 8]);
    assert_eq!(encode(&vec![9u8; MESSAGE_BYTES + 1]), None);
    assert_eq!(encode(&[3u64; MESSAGE_WORDS + MESSAGE_BYTES / 8 + 1]), None);
}

#[test]
fn malformed_messages_are_refused() {
    let starting =
        |first, second, bytes: &[u8]| ([first, second, 0, 0, 0, 0, 0, 0], bytes.to_vec());
    assert_eq!(decode::<Shape>(&starting(3, 0, b"")), None);
    assert_eq!(decode::<Shape>(&starting(1, 1 << 15, b"")), None);
    assert_eq!(decode::<bool>(&starting(2, 0, b"")), None);
    assert_eq!(decode::<char>(&starting(0xd800, 0, b"")), None);
    assert_eq!(decode::<Duration>(&starting(u64::MAX, 1_000_000_000, b"")), None);
    assert_eq!(decode::<String>(&starting(1, 0, b"\xff")), None);
    assert_eq!(decode::<Vec<u8>>(&starting(u64::MAX, 0, b"short")), None);
    assert_eq!(decode::<[u64; 9]>(&starting(0, 0, b"7 bytes")), None);
    assert!(decode::<crate::ipc::Notification>(&starting(0, 0, b"")).is_none());
}
