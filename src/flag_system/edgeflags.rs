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
    let mut entries = entries.into_iter().peekable();
    entries.peek()?;
    // Each client has its own, so this avoids `format!` and a string for each part.
    let mut diff = Vec::with_capacity(256);
    let mut before = r#"{"type":"diff","changes":["#;
    for Entry { kind, key, value } in entries {
        let kind = if kind == Kind::Flag { "flag" } else { "config" };
        let (field, value) = value.map_or((r#","deleted":"#, "true"), |it| (r#","value":"#, it));
        let start = [before, r#"{"type":""#, kind, r#"","kind":""#, kind, r#"","key":"#];
        start.iter().for_each(|part| diff.extend(part.as_bytes()));
        serde_json::to_writer(&mut diff, key).ok()?;
        [field, value, "}"].iter().for_each(|part| diff.extend(part.as_bytes()));
        before = ",";
    }
    diff.extend(b"]}");
    String::from_utf8(diff).ok()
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
