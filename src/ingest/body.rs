//! A change as JSON: the body of a `queue-change`, or a database's notification.

use std::time::Duration;

use serde::Deserialize;
use serde_json::value::RawValue;

use crate::{
    change::{Change, Details, EnvironmentKey, Time},
    support::text,
};

/// One time far ahead would stay the greatest, and hide the times of all later changes.
const MAX_AHEAD: Duration = Duration::from_hours(24);
const MAX_QUOTED_CHARACTERS: usize = 64;

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum BodyError {
    #[error(
        r#"the body must be a JSON object, in UTF-8 or UTF-16, such as {{"updated_at": "2024-12-26T16:18:08Z"}}"#
    )]
    NotAnObject,
    #[error("the body is not valid JSON: {0}")]
    Json(String),
    #[error("the body has text in a legacy encoding; send it as UTF-8")]
    NotUnicode,
    #[error("updated_at is required: the time at which the flags changed")]
    NoTime,
    #[error(r#"expected JSON with the environment's key, such as {{"env_id": "Xk3fA9"}}"#)]
    NoEnvironment,
    #[error(
        "updated_at: {0} is over 24 hours ahead; check the publisher's clock, and that Unix time \
         is in seconds or milliseconds"
    )]
    TooFarAhead(String),
    #[error("{field}: {value} {cause}")]
    Field { field: &'static str, value: String, cause: String },
}

/// Raw values, because a number must not be rounded to a float on its way in.
#[derive(Deserialize)]
struct Fields<'a> {
    #[serde(borrow)]
    updated_at: Option<&'a RawValue>,
    urgent: Option<&'a RawValue>,
    flag_key: Option<&'a RawValue>,
    flag_id: Option<&'a RawValue>,
    action: Option<&'a RawValue>,
    reason: Option<&'a RawValue>,
    org_id: Option<&'a RawValue>,
    env_id: Option<&'a RawValue>,
}

pub fn parse(body: &[u8], now: Time) -> Result<Change, BodyError> {
    let text = text::decode(body);
    let fields = Fields::read(&text)?;
    fields.updated_at.ok_or(BodyError::NoTime)?;
    // Clients would be told of a flag that does not exist, and not of the one that changed.
    if fields.texts().any(|json| text::is_garbled(json, body)) {
        return Err(BodyError::NotUnicode);
    }
    fields.change(now)
}

/// A notification names its environment, and needs no time. If only the rest of it is bad, the
/// environment is still known to have changed.
pub fn parse_notification(
    payload: &str,
    now: Time,
) -> Result<(EnvironmentKey, Result<Change, BodyError>), BodyError> {
    let fields = Fields::read(payload).or(Err(BodyError::NoEnvironment))?;
    let key = detail("env_id", fields.env_id).ok().flatten();
    let key = key.and_then(|key| EnvironmentKey::new(&key).ok()).ok_or(BodyError::NoEnvironment)?;
    Ok((key, fields.change(now)))
}

pub fn is_plausible(time: Time, now: Time) -> bool {
    time.since(now) <= MAX_AHEAD
}

impl<'a> Fields<'a> {
    fn read(text: &'a str) -> Result<Self, BodyError> {
        let text = text.trim_start_matches('\u{feff}').trim();
        if !text.starts_with('{') {
            return Err(BodyError::NotAnObject);
        }
        serde_json::from_str(text).map_err(|error| BodyError::Json(error.to_string()))
    }

    fn texts(&self) -> impl Iterator<Item = &str> {
        let texts = [self.flag_key, self.flag_id, self.action, self.reason, self.org_id];
        texts.into_iter().flatten().map(RawValue::get)
    }

    fn change(&self, now: Time) -> Result<Change, BodyError> {
        let details = Details {
            flag_key: detail("flag_key", self.flag_key)?,
            flag_id: detail("flag_id", self.flag_id)?,
            action: detail("action", self.action)?,
            reason: detail("reason", self.reason)?,
            org_id: detail("org_id", self.org_id)?,
        };
        Ok(Change {
            updated_at: self.updated_at.map_or(Ok(now), |value| updated_at(value.get(), now))?,
            accepted_at: now,
            urgent: self.urgent.map_or(Ok(false), |value| urgent(value.get()))?,
            is_repeat: false,
            details: details.shared(),
        })
    }
}

/// A database's ids are often numbers; their digits are the text. Empty text counts as absent.
fn detail(field: &'static str, value: Option<&RawValue>) -> Result<Option<String>, BodyError> {
    let Some(json) = value.map(RawValue::get) else { return Ok(None) };
    let text = match serde_json::from_str::<String>(json) {
        Ok(text) => text,
        Err(_) if json.starts_with(|first: char| first == '-' || first.is_ascii_digit()) => {
            json.into()
        }
        Err(_) => return Err(refuse(field, json, "is not text")),
    };
    match text.len() {
        0 => Ok(None),
        1..=Details::MAX_BYTES => Ok(Some(text)),
        length => Err(refuse(field, json, format!("has {length} bytes; the limit is 256"))),
    }
}

fn updated_at(json: &str, now: Time) -> Result<Time, BodyError> {
    let time = match serde_json::from_str::<String>(json) {
        Ok(text) => text.parse(),
        Err(_) => Time::from_unix(json),
    };
    match time {
        Ok(time) if is_plausible(time, now) => Ok(time),
        Ok(_) => Err(BodyError::TooFarAhead(quote(json))),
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
    BodyError::Field { field, value: quote(json), cause: cause.to_string() }
}

fn quote(json: &str) -> String {
    json.chars().take(MAX_QUOTED_CHARACTERS).collect()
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
                assert_eq!(read(bytes).as_ref(), Ok(&expected));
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
