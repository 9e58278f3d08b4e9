//! The MC146818 real-time clock, which is taken to hold UTC.

use pawl::device::Ports;
use pawl::services::clock::DateTime;
use pawl::time::Duration;
use pawl::{Error, Result, thread};

const INDEX: u16 = 0;
const DATA: u16 = 1;

const STATUS_A: u8 = 0x0a;
const UPDATE_IN_PROGRESS: u8 = 0x80;
/// Second, minute, hour, day, month, year and status B.
const REGISTERS: [u8; 7] = [0x00, 0x02, 0x04, 0x07, 0x08, 0x09, 0x0b];
const STATUS_24_HOURS: u8 = 1 << 1;
const STATUS_BINARY: u8 = 1 << 2;
const AFTERNOON: u8 = 0x80;

/// An update takes about 2 ms. A clock that is absent reads as all ones, which is one for ever.
const ATTEMPTS: u32 = 10;
const PAUSE: Duration = Duration::from_millis(1);

/// The values of the [`REGISTERS`], and that of the century's if there is one.
type Snapshot = ([u8; 7], Option<u8>);

/// The date and time, or `NotFound` if the clock gives none.
pub fn read(ports: &Ports, century_register: Option<u8>) -> Result<DateTime> {
    let register = |index: u8| ports.write(INDEX, index).and_then(|()| ports.read::<u8>(DATA));
    for _ in 0..ATTEMPTS {
        // Two equal readings cannot straddle an update, however long this thread was preempted.
        if let Some(values) = snapshot(register, century_register)?
            && snapshot(register, century_register)? == Some(values)
        {
            return decode(values).ok_or(Error::NotFound);
        }
        thread::sleep(PAUSE);
    }
    Err(Error::NotFound)
}

/// Reads the clock through `register`, unless it is updating.
fn snapshot(
    register: impl Fn(u8) -> Result<u8>,
    century_register: Option<u8>,
) -> Result<Option<Snapshot>> {
    if register(STATUS_A)? & UPDATE_IN_PROGRESS != 0 {
        return Ok(None);
    }
    let mut values = REGISTERS;
    for value in &mut values {
        *value = register(*value)?;
    }
    Ok(Some((values, century_register.map(register).transpose()?)))
}

fn decode(
    ([second, minute, hour, day, month, year, status], century): Snapshot,
) -> Option<DateTime> {
    let number = |raw: u8| match (raw >> 4, raw & 0xf) {
        _ if status & STATUS_BINARY != 0 => Some(raw),
        (tens @ 0..10, ones @ 0..10) => Some(tens * 10 + ones),
        _ => None,
    };
    let hour = if status & STATUS_24_HOURS != 0 {
        number(hour)?
    } else {
        number(hour & !AFTERNOON)? % 12 + if hour & AFTERNOON != 0 { 12 } else { 0 }
    };
    // Firmware may name a register that it has never filled in.
    let century =
        century.and_then(number).filter(|century| (19..=29).contains(century)).unwrap_or(20);
    let date = DateTime {
        year: u16::from(century) * 100 + u16::from(number(year)?),
        month: number(month)?,
        day: number(day)?,
        hour,
        minute: number(minute)?,
        second: number(second)?,
    };
    date.unix_time().map(|_| date)
}

#[test]
fn every_format_decodes_and_nonsense_does_not() {
    use pawl::prelude::ToString;
    let text = |[second, minute, hour, day, month, year, century, status]: [u8; 8]| {
        let date = decode(([second, minute, hour, day, month, year, status], Some(century)));
        date.map(|date| date.to_string()).unwrap_or_default()
    };
    assert_eq!(text([0x59, 0x07, 0x23, 0x31, 0x12, 0x99, 0x19, 2]), "1999-12-31 23:07:59 UTC");
    assert_eq!(text([59, 7, 23, 29, 2, 28, 0, 6]), "2028-02-29 23:07:59 UTC");
    assert_eq!(text([0, 0, 0x12, 1, 1, 0x26, 0x20, 0]), "2026-01-01 00:00:00 UTC");
    assert_eq!(text([0, 0, 0x92, 1, 1, 0x26, 0x20, 0]), "2026-01-01 12:00:00 UTC");
    assert_eq!(text([0, 0, 0x81, 1, 1, 0x26, 0x20, 0]), "2026-01-01 13:00:00 UTC");
    assert_eq!(text([0x0a, 0, 0, 1, 1, 0x26, 0x20, 2]), "");
    assert_eq!(text([0, 0, 0, 0x29, 2, 0x26, 0x20, 2]), "");
    assert_eq!(text([0xff; 8]), "");
}

#[test]
fn the_century_comes_only_from_the_register_that_the_firmware_names() {
    let mut cmos = [0; 128];
    cmos[0x07..=0x0b].copy_from_slice(&[1, 1, 0x26, 0, STATUS_24_HOURS]);
    (cmos[0x32], cmos[0x48]) = (0x25, 0x21);
    let year = |century_register| {
        let values = snapshot(|index| Ok(cmos[usize::from(index)]), century_register);
        decode(values.unwrap().unwrap()).unwrap().year
    };
    assert_eq!([Some(0x48), Some(0x32), None].map(year), [2126, 2526, 2026]);
}
