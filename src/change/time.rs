//! An instant, exact to the microsecond. It never passes through a float.

mod parse;

use std::{
    fmt,
    time::{Duration, SystemTime},
};

use serde::{Deserialize, Serialize};

const MICROS_PER_SECOND: u64 = 1_000_000;

/// Microseconds since 1970, UTC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Time(u64);

impl Time {
    pub fn now() -> Self {
        let elapsed = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self(u64::try_from(elapsed.as_micros()).unwrap_or(u64::MAX))
    }

    #[cfg(test)]
    pub fn from_micros(micros: u64) -> Self {
        Self(micros)
    }

    pub fn as_micros(self) -> u64 {
        self.0
    }

    pub fn as_seconds(self) -> u64 {
        self.0 / MICROS_PER_SECOND
    }

    pub fn as_millis(self) -> u64 {
        self.0 / 1000
    }

    /// `2024-01-21T10:30:45.123Z`
    pub fn iso(self) -> impl fmt::Display {
        fmt::from_fn(move |f| write!(f, "{:.3}", self.timestamp()))
    }

    /// `2024-01-21T10:30:45.123456+00:00`, as Python prints it.
    pub fn iso_micros(self) -> impl fmt::Display {
        fmt::from_fn(move |f| {
            write!(f, "{:.6}", self.timestamp().display_with_offset(jiff::tz::Offset::UTC))
        })
    }

    fn timestamp(self) -> jiff::Timestamp {
        let instant = i64::try_from(self.0)
            .ok()
            .and_then(|micros| jiff::Timestamp::from_microsecond(micros).ok());
        instant.unwrap_or(jiff::Timestamp::MAX)
    }

    /// The least time that is later than this one.
    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }

    pub fn after(self, span: Duration) -> Self {
        Self(self.0.saturating_add(span.as_micros().try_into().unwrap_or(u64::MAX)))
    }

    /// How long after `earlier` this is; zero if it is not.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }
}

/// Unix seconds, always with a decimal point: Flagsmith's Flutter SDK can't read an integer.
impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (mut fraction, mut digits) = (self.0 % MICROS_PER_SECOND, 6);
        while digits > 1 && fraction % 10 == 0 {
            fraction /= 10;
            digits -= 1;
        }
        write!(f, "{}.{fraction:0digits$}", self.0 / MICROS_PER_SECOND)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_prints_as_seconds_with_a_decimal_point() {
        assert_eq!(Time(1_735_229_888_760_000).to_string(), "1735229888.76");
        assert_eq!(Time(1_735_229_888_000_000).to_string(), "1735229888.0");
        assert_eq!(Time(1_735_229_888_000_001).to_string(), "1735229888.000001");
    }
}
