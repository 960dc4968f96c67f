//! The body of a `queue-change` request.

use std::time::Duration;

use serde::Deserialize;
use serde_json::value::RawValue;

use crate::{
    change::{Change, Time},
    text,
};

/// One time far ahead would stay the greatest, and hide the times of all later changes.
const MOST_AHEAD: Duration = Duration::from_hours(24);
const MOST_QUOTED_CHARACTERS: usize = 64;

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum BodyError {
    #[error(
        r#"the body must be a JSON object, in UTF-8 or UTF-16, such as {{"updated_at": "2024-12-26T16:18:08Z"}}"#
    )]
    NotAnObject,
    #[error("the body is not valid JSON: {0}")]
    Json(String),
    #[error("updated_at is required: the time at which the flags changed")]
    NoTime,
    #[error("{field}: {value} {cause}")]
    Field { field: &'static str, value: String, cause: String },
}

/// Raw values, because a number must not be rounded to a float on its way in.
#[derive(Deserialize)]
struct Fields<'a> {
    #[serde(borrow)]
    updated_at: Option<&'a RawValue>,
    #[serde(borrow)]
    urgent: Option<&'a RawValue>,
}

pub fn parse(body: &[u8], now: Time) -> Result<Change, BodyError> {
    let text = text::decode(body);
    let text = text.trim();
    if !text.starts_with('{') {
        return Err(BodyError::NotAnObject);
    }
    let fields: Fields =
        serde_json::from_str(text).map_err(|error| BodyError::Json(error.to_string()))?;
    Ok(Change {
        updated_at: updated_at(fields.updated_at.ok_or(BodyError::NoTime)?.get(), now)?,
        accepted_at: now,
        urgent: fields.urgent.map_or(Ok(false), |value| urgent(value.get()))?,
    })
}

fn updated_at(json: &str, now: Time) -> Result<Time, BodyError> {
    let time = match serde_json::from_str::<String>(json) {
        Ok(text) => text.parse(),
        Err(_) => Time::from_unix(json),
    };
    match time {
        Ok(time) if time.since(now) <= MOST_AHEAD => Ok(time),
        Ok(_) => Err(refuse(
            "updated_at",
            json,
            "is over 24 hours ahead; check the publisher's clock, and that Unix time is in \
             seconds or milliseconds",
        )),
        Err(cause) => Err(refuse("updated_at", json, cause)),
    }
}

fn urgent(json: &str) -> Result<bool, BodyError> {
    match json.trim_matches('"').trim().to_ascii_lowercase().as_str() {
        "true" => Ok(true),
        "false" => Ok(false),
        _ => Err(refuse("urgent", json, "is neither true nor false")),
    }
}

fn refuse(field: &'static str, json: &str, cause: impl ToString) -> BodyError {
    let value = json.chars().take(MOST_QUOTED_CHARACTERS).collect();
    BodyError::Field { field, value, cause: cause.to_string() }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(body: impl AsRef<[u8]>) -> Result<Change, BodyError> {
        parse(body.as_ref(), Time::from_micros(1_735_229_888_000_000))
    }

    #[test]
    fn the_encoding_makes_no_difference() {
        let json = r#"{"note": "café", "updated_at": 1735229888.760123, "urgent": true}"#;
        let expected = read(json).unwrap();
        assert_eq!(expected.updated_at, Time::from_micros(1_735_229_888_760_123));
        assert!(expected.urgent);

        for text in [json.to_owned(), format!("\u{feff}{json}\r\n")] {
            let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [text.into_bytes(), little, big] {
                assert_eq!(read(bytes), Ok(expected));
            }
        }
        let latin1: Vec<u8> = json.chars().map(|character| character as u8).collect();
        assert_eq!(read(latin1), Ok(expected));
    }

    #[test]
    fn a_time_may_be_exactly_24_hours_ahead() {
        assert!(read(r#"{"updated_at": 1735316288}"#).is_ok());
        let error = read(r#"{"updated_at": 1735316288.000001}"#).unwrap_err();
        assert!(error.to_string().contains("24 hours"), "{error}");
    }

    #[test]
    fn deep_nesting_in_an_unknown_field_is_passed_over() {
        let nest = format!("{}{}", "[".repeat(30_000), "]".repeat(30_000));
        assert!(read(format!(r#"{{"x": {nest}, "updated_at": 1}}"#)).is_ok());
    }
}
