//! EdgeFlags' WebSocket messages, which carry the values themselves.

use std::fmt::Write;

use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Map, Value, json};

use crate::support::text;

pub const PONG: &str = r#"{"type":"pong"}"#;

#[derive(Deserialize)]
#[serde(tag = "type", rename_all = "kebab-case")]
pub enum Request {
    Subscribe { env: Option<String>, context: Option<Map<String, Value>> },
    UpdateContext { context: Option<Map<String, Value>> },
    Ping,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Flag,
    Config,
}

pub struct Entry<'a> {
    pub kind: Kind,
    pub key: &'a str,
    /// As JSON. `None` is a deletion.
    pub value: Option<&'a str>,
}

pub fn snapshot<'a>(entries: impl Iterator<Item = Entry<'a>>) -> String {
    let [mut flags, mut configs] = [String::new(), String::new()];
    for Entry { kind, key, value } in entries {
        let members = if kind == Kind::Flag { &mut flags } else { &mut configs };
        let comma = if members.is_empty() { "" } else { "," };
        write!(members, "{comma}{}:{}", Value::from(key), value.unwrap_or("null")).ok();
    }
    format!(r#"{{"type":"snapshot","flags":{{{flags}}},"configs":{{{configs}}}}}"#)
}

/// `None` if nothing changed. The documentation says `kind`, and the SDK reads `type`.
pub fn diff<'a>(entries: impl IntoIterator<Item = Entry<'a>>) -> Option<String> {
    let mut changes = String::new();
    for Entry { kind, key, value } in entries {
        let comma = if changes.is_empty() { "" } else { "," };
        let (kind, key) = (if kind == Kind::Flag { "flag" } else { "config" }, Value::from(key));
        let (field, value) = value.map_or(("deleted", "true"), |value| ("value", value));
        write!(
            changes,
            r#"{comma}{{"type":"{kind}","kind":"{kind}","key":{key},"{field}":{value}}}"#
        )
        .ok();
    }
    (!changes.is_empty()).then(|| [r#"{"type":"diff","changes":["#, &changes, "]}"].concat())
}

/// The documentation says `message`, and the SDK reads `error`.
pub fn error(code: &str, message: &str) -> String {
    json!({ "type": "error", "code": code, "message": message, "error": message }).to_string()
}

/// Reads a client's message. An error is the message to answer it with.
pub fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, String> {
    let text = text::decode(bytes);
    let cause = match serde_json::from_str(&text) {
        Ok(request) if text.trim_start().starts_with('{') => return Ok(request),
        Ok(_) => "expected a JSON object".into(),
        Err(error) if error.is_data() => error.to_string(),
        Err(error) => format!("not JSON: {error}"),
    };
    Err(error("invalid_message", &text::cut(&cause, 200)))
}
