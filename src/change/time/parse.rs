//! Reads a time as people and programs write it, and refuses to guess.

use std::str::FromStr;

use jiff::{
    civil::Date,
    fmt::temporal::Pieces,
    tz::{Offset, TimeZone},
};

use super::Time;

/// Unix times from 1e11 up are milliseconds: as seconds they would be in the year 5138.
const MAX_DIGITS_OF_SECONDS: i64 = 11;

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum TimeError {
    #[error("is not a time; write it as 2024-12-26T16:18:08.76Z, or as Unix time")]
    Unreadable,
    #[error("is a date without a time of day; write it as 2024-12-26T16:18:08Z")]
    DateAlone,
    #[error("names its zone without an offset, which is ambiguous; write one such as +01:00")]
    ZoneName,
    #[error("is negative, or before 1970")]
    Negative,
    #[error("is too large; Unix time is in seconds or milliseconds")]
    TooLarge,
}

impl Time {
    /// Reads a decimal number of seconds or milliseconds, cutting it to microseconds.
    pub fn from_unix(number: &str) -> Result<Self, TimeError> {
        let unsigned = number.strip_prefix(['-', '+']).unwrap_or(number);
        let (mantissa, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let exponent: i32 = exponent.parse().map_err(|_| TimeError::Unreadable)?;
        let digits = [whole, fraction].concat();
        if whole.is_empty() || !digits.bytes().all(|digit| digit.is_ascii_digit()) {
            return Err(TimeError::Unreadable);
        }

        let significant = digits.trim_start_matches('0');
        if significant.is_empty() {
            return Ok(Self(0));
        }
        if number.starts_with('-') {
            return Err(TimeError::Negative);
        }
        let whole_digits = significant.len() as i64 - fraction.len() as i64 + i64::from(exponent);
        let kept = whole_digits + if whole_digits > MAX_DIGITS_OF_SECONDS { 3 } else { 6 };
        significant
            .bytes()
            .chain(std::iter::repeat(b'0'))
            .take(usize::try_from(kept).unwrap_or(0))
            .try_fold(0_u64, |sum, digit| sum.checked_mul(10)?.checked_add((digit - b'0').into()))
            .map(Self)
            .ok_or(TimeError::TooLarge)
    }

    fn from_calendar(text: &str) -> Result<Self, TimeError> {
        let iso = cut_to_microseconds(without_words(text)?);
        let pieces = Pieces::parse(&iso).map_err(|_| TimeError::Unreadable)?;
        let time_of_day = pieces.time().ok_or(TimeError::DateAlone)?;
        let offset = match pieces.to_numeric_offset() {
            Some(offset) => offset,
            None if pieces.time_zone_annotation().is_some() => return Err(TimeError::ZoneName),
            None => Offset::UTC,
        };
        let instant = TimeZone::fixed(offset)
            .to_timestamp(pieces.date().to_datetime(time_of_day))
            .map_err(|_| TimeError::TooLarge)?;
        u64::try_from(instant.as_microsecond()).map(Self).map_err(|_| TimeError::Negative)
    }
}

impl FromStr for Time {
    type Err = TimeError;

    fn from_str(text: &str) -> Result<Self, TimeError> {
        let text = text.trim();
        // "20241226" is a date to ISO 8601, and a day in August 1970 as Unix time.
        if text.len() == 8 && text.parse::<Date>().is_ok_and(|date| date.year() >= 1970) {
            return Err(TimeError::DateAlone);
        }
        match Self::from_unix(text) {
            Err(TimeError::Unreadable) => Self::from_calendar(text),
            outcome => outcome,
        }
    }
}

/// Joins `2024-12-26 16:18:08 +0100 CET m=+0.01`, as Go prints it, into ISO 8601.
fn without_words(text: &str) -> Result<String, TimeError> {
    let upper = text.to_ascii_uppercase().replace('\u{2212}', "-");
    let mut words = upper.split_whitespace().filter(|word| !word.starts_with("M="));
    let mut iso = words.next().unwrap_or_default().to_owned();
    for word in words {
        let is_offset = word.starts_with(['+', '-']);
        let is_name = word.bytes().all(|byte| byte.is_ascii_alphabetic());
        let pieces = Pieces::parse(&cut_to_microseconds(iso.clone())).map(Pieces::into_owned);
        let pieces = pieces.map_err(|_| TimeError::Unreadable)?;
        match (pieces.time(), pieces.offset()) {
            (None, _) if is_offset || is_name => return Err(TimeError::DateAlone),
            (None, _) => iso.extend(["T", word]),
            (_, None) if is_offset => iso.push_str(word),
            (_, None) if matches!(word, "Z" | "UTC" | "GMT") => iso.push('Z'),
            _ if matches!(word, "AM" | "PM" | "BC") => return Err(TimeError::Unreadable),
            (_, None) if is_name => return Err(TimeError::ZoneName),
            // The zone's name after its offset adds nothing. Some zones are named like "+03".
            (_, Some(_)) if is_name || is_offset => {}
            _ => return Err(TimeError::Unreadable),
        }
    }
    Ok(iso)
}

fn cut_to_microseconds(mut iso: String) -> String {
    if let Some(point) = iso.find(['.', ',']) {
        let digits = iso[point + 1..].bytes().take_while(u8::is_ascii_digit).count();
        iso.drain(point + 1 + digits.min(6)..point + 1 + digits);
    }
    iso
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn every_common_spelling_is_the_same_instant() {
        for text in [
            "2024-12-26T16:18:08.760123+00:00",
            "2024-12-26t16:18:08.760123z",
            "2024-12-26 16:18:08.760123",
            "2024-12-26T17:18:08.7601239+01:00",
            "2024-12-26 16:18:08.760123+00",
            "2024-12-26 21:48:08.760123+05:30",
            "2024-12-26T11:18:08,760123999-05:00",
            "2024-12-26T11:18:08.760123\u{2212}05:00",
            "2024-12-26T16:18:08.760123999999999Z",
            "2024-12-26 16:18:08.760123 +0000 UTC",
            "2024-12-26 17:18:08.760123456 +0100 CET m=+0.000012",
            "2024-12-26 19:18:08.760123 +0300 +03",
            "2024-12-26 16:18:08.760123 utc",
            "2024-12-26T17:18:08.760123+01:00[Europe/Paris]",
            "20241226T161808.760123Z",
            " 1735229888.760123\n",
            "1735229888.7601239",
            "1735229888760.123",
            "1.735229888760123E+9",
            "1735229888760123e-6",
        ] {
            assert_eq!(text.parse(), Ok(Time(1_735_229_888_760_123)), "{text}");
        }
    }

    #[test]
    fn milliseconds_begin_at_1e11() {
        assert_eq!("99999999999".parse(), Ok(Time(99_999_999_999_000_000)));
        assert_eq!("1e11".parse(), Ok(Time(100_000_000_000_000)));
        assert_eq!("1e-2000000000".parse(), Ok(Time(0)));
    }

    #[test]
    fn what_is_unclear_is_refused_with_its_cause() {
        for (text, cause) in [
            ("2024-12-26", TimeError::DateAlone),
            ("2024-12-26 UTC", TimeError::DateAlone),
            ("20241226", TimeError::DateAlone),
            ("2024-12-26 16:18:08 CST", TimeError::ZoneName),
            ("2024-12-26T16:18:08[Europe/Paris]", TimeError::ZoneName),
            ("2024-12-26 04:18:08 PM", TimeError::Unreadable),
            ("01/02/2024 10:00:00", TimeError::Unreadable),
            ("2024-02-30T10:00:00Z", TimeError::Unreadable),
            ("1735229888,76", TimeError::Unreadable),
            ("NaN", TimeError::Unreadable),
            ("", TimeError::Unreadable),
            ("-0.5", TimeError::Negative),
            ("1969-12-31T23:59:59.999999Z", TimeError::Negative),
            ("1e2000000000", TimeError::TooLarge),
        ] {
            assert_eq!(text.parse::<Time>(), Err(cause), "{text}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn microseconds_survive_any_offset(
            micros in 100_000_000_000_000_i64..4_000_000_000_000_000,
            minutes in -720..=840,
        ) {
            let time = Time(micros as u64);
            let offset = Offset::from_seconds(minutes * 60).unwrap();
            let instant = jiff::Timestamp::from_microsecond(micros).unwrap();
            prop_assert_eq!(instant.display_with_offset(offset).to_string().parse(), Ok(time));
            prop_assert_eq!(time.to_string().parse(), Ok(time));
            prop_assert_eq!(format!("{}.{:03}", micros / 1000, micros % 1000).parse(), Ok(time));
        }

        #[test]
        fn whatever_is_accepted_prints_and_reads_back(text in "[0-9]{1,9}[-+0-9eET:., Zé]{0,12}") {
            if let Ok(time) = text.parse::<Time>() && time.0 < 100_000_000_000_000_000 {
                prop_assert_eq!(time.to_string().parse(), Ok(time));
            }
        }
    }
}
