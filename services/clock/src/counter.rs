//! Real-time clocks that count the time since 1970: Goldfish's, and Arm's PL031.

use pawl::device::{DeviceMemory, Registers};
use pawl::services::clock::DateTime;
use pawl::sys::abi::board::{Device, DeviceInfo, Model};
use pawl::{Error, Result};

pub struct Counter {
    registers: Registers,
    info: DeviceInfo,
}

impl Counter {
    pub fn open(info: DeviceInfo) -> Result<Self> {
        Ok(Self { registers: DeviceMemory::open(Device::Rtc.name())?.map()?, info })
    }

    pub fn read(&self) -> Result<DateTime> {
        let word = |index: usize| {
            u64::from(self.registers.read::<u32>(self.info.offset as usize + 4 * index))
        };
        let seconds = match Model::from_raw(self.info.model.into()) {
            // Reading the low half latches the high one.
            Some(Model::GoldfishRtc) => (word(0) | word(1) << 32) / 1_000_000_000,
            Some(Model::Pl031) => word(0),
            _ => return Err(Error::NotFound),
        };
        date_at(seconds as i64).ok_or(Error::NotFound)
    }
}

/// Each field in turn becomes the highest that does not pass `seconds`.
fn date_at(seconds: i64) -> Option<DateTime> {
    let first = DateTime { year: 1970, month: 1, day: 1, hour: 0, minute: 0, second: 0 };
    let steps: [fn(&mut DateTime); 3] = [|it| it.year += 1, |it| it.month += 1, |it| it.day += 1];
    let day = steps.iter().fold(first, |mut date, step| {
        loop {
            let mut next = date;
            step(&mut next);
            if next.unix_time().is_none_or(|time| time > seconds) {
                break date;
            }
            date = next;
        }
    });
    let rest = seconds - day.unix_time()?;
    let [hour, minute, second] = [rest / 3600, rest / 60 % 60, rest % 60].map(|part| part as u8);
    Some(DateTime { hour, minute, second, ..day })
}

#[test]
fn every_moment_has_the_date_that_gives_it_back() {
    use pawl::prelude::ToString;
    let text = |seconds| date_at(seconds).unwrap().to_string();
    assert_eq!(text(0), "1970-01-01 00:00:00 UTC");
    assert_eq!(text(951_825_600), "2000-02-29 12:00:00 UTC");
    assert_eq!(text(u32::MAX.into()), "2106-02-07 06:28:15 UTC");
    for seconds in (0..(u64::MAX / 1_000_000_000) as i64).step_by(7_777_777) {
        assert_eq!(date_at(seconds).unwrap().unix_time(), Some(seconds));
    }
}
