//! The `clock` service, which reads the date from the real-time clock.

use core::fmt;

use crate::Result;
use crate::ipc::Client;

/// The service's name.
pub const SERVICE: &str = "clock";

crate::wire! {
    /// What the service is asked. It replies `Result<DateTime>`.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    #[non_exhaustive]
    pub enum Request {
        /// See [`Clock::now`].
        Now,
    }

    /// A date and time in UTC. It prints as `2026-01-31 23:59:00 UTC`.
    #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
    pub struct DateTime {
        /// The year, with its century.
        pub year: u16,
        /// From 1 to 12.
        pub month: u8,
        /// From 1 to 31.
        pub day: u8,
        /// From 0 to 23.
        pub hour: u8,
        /// From 0 to 59.
        pub minute: u8,
        /// From 0 to 59.
        pub second: u8,
    }
}

impl DateTime {
    /// The seconds since the start of 1970, or `None` if the calendar has no such moment.
    pub fn unix_time(&self) -> Option<i64> {
        let leap_years_before = |year: i64| (year - 1) / 4 - (year - 1) / 100 + (year - 1) / 400;
        let year = i64::from(self.year);
        let february = 28 + leap_years_before(year + 1) - leap_years_before(year);
        let months = [31, february, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31];
        let (month, earlier_months) = months.get(..self.month.into())?.split_last()?;
        let [day, hour, minute, second] =
            [self.day, self.hour, self.minute, self.second].map(i64::from);
        if year == 0 || !(1..=*month).contains(&day) || hour > 23 || minute > 59 || second > 59 {
            return None;
        }
        let days = (year - 1970) * 365 + leap_years_before(year) - leap_years_before(1970)
            + earlier_months.iter().sum::<i64>()
            + (day - 1);
        Some(((days * 24 + hour) * 60 + minute) * 60 + second)
    }
}

impl fmt::Display for DateTime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { year, month, day, hour, minute, second } = self;
        write!(f, "{year:04}-{month:02}-{day:02} {hour:02}:{minute:02}:{second:02} UTC")
    }
}

/// A client of the service.
#[derive(Debug)]
pub struct Clock(Client<Request, Result<DateTime>>);

impl Clock {
    /// Opens the service.
    pub fn open() -> Result<Self> {
        Client::open(SERVICE).map(Self)
    }

    /// The date and time.
    ///
    /// # Errors
    /// `NotFound` if the machine has no real-time clock, or it holds no valid date.
    pub fn now(&self) -> Result<DateTime> {
        self.0.call_idempotent(&Request::Now)?
    }
}

#[test]
fn dates_convert_to_unix_time() {
    let at = |year, month, day, hour, minute, second| {
        DateTime { year, month, day, hour, minute, second }.unix_time()
    };
    assert_eq!(at(1970, 1, 1, 0, 0, 0), Some(0));
    assert_eq!(at(1969, 12, 31, 23, 59, 59), Some(-1));
    assert_eq!(at(2000, 2, 29, 12, 0, 0), Some(951_825_600));
    assert_eq!(at(2038, 1, 19, 3, 14, 8), Some(1 << 31));
    assert_eq!(at(2100, 3, 1, 0, 0, 0), Some(4_107_542_400));
    for (month, day, hour) in [(2, 29, 0), (0, 1, 0), (13, 1, 0), (4, 31, 0), (1, 0, 0), (1, 1, 24)]
    {
        assert_eq!(at(2100, month, day, hour, 0, 0), None);
    }
}
