#![allow(dead_code, reason = "most of these types are compared, and never made")]

use core::mem::MaybeUninit;

use super::*;
use crate::ipc::{Client, Encoder, MESSAGE_BYTES, Notification, description};
use crate::memory::SharedMemory;
use crate::time::{Duration, Instant};
use crate::{Error, Priority};

crate::wire! {
    enum Motor { Start, Stop }
    enum Engine { Start, Stop }
    enum Longer { Start, Stop, Speed(u32) }
    enum Reversed { Stop, Start }
    enum Valve { Start, Close }
    enum Ratio { Start, Stop, Speed(f32) }
    enum Ramp { Start, Stop, Speed { rate: u32, ramp: u32 } }

    struct Point { x: i32, y: i32 }
    struct Place { x: i64, y: i16 }
    struct Renamed { east: i32, north: i32 }
    struct Swapped { y: i32, x: i32 }
    struct Line { from: Point, to: Point }
    struct Backwards { to: Point, from: Point }
    struct Wrapped { point: Swapped }
    struct Order { motor: Option<Motor>, at: Point }
    struct LongerOrder { motor: Option<Longer>, at: Place }
    struct ReversedOrder { motor: Option<Reversed>, at: Point }
    struct Range { low: Custom, high: Custom }
    struct Inverted { high: Custom, low: Custom }
}

struct Custom;

impl Wire for Custom {
    fn encode(&self, _: &mut Encoder) {}

    fn decode(_: &mut Decoder) -> Option<Self> {
        None
    }
}

fn describe<T: Wire>() -> Vec<u8> {
    let mut bytes = Vec::new();
    description::write(T::SHAPE, &mut |piece| bytes.extend(piece));
    bytes
}

fn steps<Sent: Wire, Received: Wire>() -> Result<Vec<Step>, Difference> {
    let bytes = [describe::<Sent>(), describe::<Received>()];
    let [sent, received] = bytes.each_ref().map(|bytes| Type::read(&mut &bytes[..]).unwrap());
    compare(&sent, &received)
}

#[track_caller]
fn agree<One: Wire, Other: Wire>() {
    assert_eq!([steps::<One, Other>(), steps::<Other, One>()], [Ok([].into()), Ok([].into())]);
}

#[track_caller]
fn differ<Sent: Wire, Received: Wire>(sent: &str, received: &str) {
    let expected = Difference { sent: sent.into(), received: received.into() };
    assert_eq!(steps::<Sent, Received>(), Err(expected));
    assert_ne!(Sent::SHAPE.fingerprint(), Received::SHAPE.fingerprint());
}

#[test]
fn types_that_mean_the_same_agree() {
    assert_eq!(Motor::SHAPE.fingerprint(), Engine::SHAPE.fingerprint());
    agree::<Motor, Longer>();
    agree::<Order, LongerOrder>();
    agree::<[Motor; 3], (Longer, Engine, Longer)>();
    agree::<Point, Renamed>();
    agree::<Line, [i32; 4]>();
    agree::<(u8, u64, i8, Priority), (u64, u16, u32, u8)>();
    agree::<String, Vec<u8>>();
    agree::<((), [u8; 0], bool), bool>();
    agree::<Client<u8, u8>, Client<Motor, ()>>();
}

#[test]
fn a_hand_written_type_agrees_with_anything_in_its_place() {
    agree::<Custom, Line>();
    agree::<(f32, Custom, u8), (f32, bool, bool, u8)>();
    agree::<Option<Custom>, Option<()>>();
    differ::<(f32, Custom), (u32, Custom)>("`f32`", "`u32`");
    differ::<(Custom, f32), (Custom, u32)>("`f32`", "`u32`");
    assert!(steps::<Range, Inverted>().is_err());
}

#[test]
fn values_of_other_kinds_differ() {
    differ::<f32, u32>("`f32`", "`u32`");
    differ::<f32, f64>("`f32`", "`f64`");
    differ::<String, u32>("`String`", "`u32`");
    differ::<bool, u8>("`bool`", "`u8`");
    differ::<(), u32>("nothing", "`u32`");
    differ::<[u8; 2], [u8; 3]>("nothing", "`u8`");
    differ::<Duration, (u64, u32)>("`Duration`", "`u64`");
    differ::<Option<u8>, u8>("`Option<u8>`", "`u8`");
    differ::<Result<u8, Error>, Result<u8, u8>>("`Error` in `Err`", "`u8` in `Err`");
    assert!(steps::<Instant, u64>().is_err());
    assert!(steps::<Notification, SharedMemory>().is_err());
}

#[test]
fn variants_and_fields_keep_their_places() {
    differ::<Motor, Reversed>("variant `Start`", "variant `Stop`");
    differ::<Motor, Valve>("variant `Stop`", "variant `Close`");
    differ::<Order, ReversedOrder>("variant `Start` in `Some`", "variant `Stop` in `Some`");
    differ::<Option<u8>, Result<u8, u8>>("variant `None`", "variant `Ok`");
    differ::<Longer, Ratio>("`u32` in `Speed`", "`f32` in `Speed`");
    differ::<Point, Swapped>("`x: i32`", "`y: i32`");
    differ::<Point, Wrapped>("`x: i32`", "`point.y: i32`");
    differ::<Line, Backwards>("`from.x: i32`", "`to.x: i32`");
}

#[test]
fn only_the_end_of_a_message_may_go_unread() {
    assert_eq!(steps::<(u8, String), u8>(), Ok([].into()));
    assert_eq!(steps::<(u8, Ramp), (u8, Longer)>(), Ok([].into()));
    differ::<(Ramp, u8), (Longer, u8)>("`ramp: u32` in `Speed`", "nothing in `Speed`");
}

#[test]
fn a_number_is_refused_only_if_its_sign_would_change() {
    fn is_alike<Received: Wire, Sent: Wire>(value: Sent) -> bool {
        let mut buffer = [MaybeUninit::new(0); MESSAGE_BYTES];
        let mut encoder = Encoder::new(&mut buffer);
        value.encode(&mut encoder);
        let words = encoder.finish().unwrap().words;
        // SAFETY: the whole buffer was initialized.
        let mut message = Decoder::new(words, unsafe { buffer.assume_init_ref() }, None);
        reads_alike(&steps::<Sent, Received>().unwrap(), &mut message)
    }
    assert_eq!([5, 0, -1].map(is_alike::<u64, i32>), [true, true, false]);
    assert_eq!([i64::MAX as u64, u64::MAX].map(is_alike::<i8, u64>), [true, false]);
    let late = |number| (String::from("abc"), Duration::MAX, [-1i8; 8], number);
    type Late = (String, Duration, [i8; 8], Option<usize>);
    assert_eq!([None, Some(7), Some(-7)].map(late).map(is_alike::<Late, _>), [true, true, false]);
}

#[test]
fn no_description_upsets_its_reader() {
    let (own, sound) = (describe::<Order>(), describe::<([[(); 9]; 9], [LongerOrder; 2])>());
    let own = Type::read(&mut &own[..]).unwrap();
    let mut compared = 0;
    for position in 0..sound.len() {
        assert!(Type::read(&mut &sound[..position]).is_none());
        for byte in [0, 1, 2, 3, 0x7f, 0xff] {
            let mut damaged = sound.clone();
            damaged[position] = byte;
            if let Some(other) = Type::read(&mut &damaged[..]) {
                let _ = (compare(&own, &other), compare(&other, &own));
                compared += 1;
            }
        }
    }
    assert!(compared > sound.len());
    let endless = [Kind::Sequence as u8, 0, 0, 0, 0, 1, 0, 0, 0, 0, 0].repeat(5000);
    assert!(Type::read(&mut &endless[..]).is_none());
}
