//! An identity's traits, as requests and answers have them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::scalar;
use crate::support::text;

/// Flagsmith's own limits.
const MAX_KEY_CHARS: usize = 200;
pub(super) const MAX_TEXT_CHARS: usize = 2000;

/// By key. A null value counts as no trait.
pub type TraitValues = BTreeMap<String, Value>;

#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Trait {
    #[serde(rename = "trait_key")]
    pub key: String,
    #[serde(rename = "trait_value")]
    pub value: Value,
    #[serde(rename = "transient", default)]
    pub is_transient: bool,
}

impl Trait {
    /// The error is the API's, for this item of the list.
    pub(super) fn read(given: &Value) -> Result<Self, Value> {
        let key = text_field(given.get("trait_key")).and_then(|key| match key.chars().count() {
            0 => Err("This field may not be blank."),
            1..=MAX_KEY_CHARS => Ok(key),
            _ => Err("Ensure this field has no more than 200 characters."),
        });
        let key = key.map_err(|cause| json!({ "trait_key": [cause] }))?;
        let value = match given.get("trait_value") {
            None => return Err(json!({ "trait_value": ["This field is required."] })),
            Some(nested @ (Value::Array(_) | Value::Object(_))) => scalar::print(nested).into(),
            Some(value) => value.clone(),
        };
        if value.as_str().is_some_and(|text| text.chars().count() > MAX_TEXT_CHARS) {
            let cause = "Value string is too long. Must be less than 2000 character";
            return Err(json!({ "trait_value": [cause] }));
        }
        let is_transient = boolean_field(given.get("transient"))?;
        Ok(Self { key, value, is_transient })
    }

    /// Whether [`read`](Self::read) would take it as it is.
    pub(super) fn is_clean(&self) -> bool {
        let is_value_clean = match &self.value {
            Value::String(text) => text.len() <= MAX_TEXT_CHARS,
            other => !other.is_array() && !other.is_object(),
        };
        is_value_clean && is_clean_text(&self.key) && self.key.len() <= MAX_KEY_CHARS
    }

    /// Flagsmith answers 500 if it is asked to store what its database can't.
    pub(super) fn fits_database(&self) -> bool {
        match &self.value {
            Value::Number(number) if !number.is_f64() => {
                number.as_i64().is_some_and(|it| i32::try_from(it).is_ok())
            }
            Value::String(text) => !text.contains('\0'),
            _ => true,
        }
    }
}

pub(super) fn is_clean_text(text: &str) -> bool {
    !text.is_empty() && text.trim() == text && !text.contains('\0')
}

/// The API trims every text field, and takes a number for its text.
pub(super) fn text_field(value: Option<&Value>) -> Result<String, &'static str> {
    match value {
        Some(Value::String(text)) if text.contains('\0') => Err("Null characters are not allowed."),
        Some(Value::String(text)) => Ok(text.trim().into()),
        Some(number @ Value::Number(_)) => Ok(scalar::print(number)),
        Some(Value::Null) => Err("This field may not be null."),
        Some(_) => Err("Not a valid string."),
        None => Err("This field is required."),
    }
}

/// Reads `transient`, in each spelling that the API takes.
pub(super) fn boolean_field(value: Option<&Value>) -> Result<bool, Value> {
    let text = match value {
        None | Some(Value::Null) => return Ok(false),
        Some(Value::Bool(value)) => return Ok(*value),
        Some(other) => scalar::print(other).to_lowercase(),
    };
    match &*text {
        "t" | "y" | "yes" | "true" | "on" | "1" => Ok(true),
        "f" | "n" | "no" | "false" | "off" | "0" | "0.0" => Ok(false),
        _ => Err(json!({ "transient": ["Must be a valid boolean."] })),
    }
}

/// The traits that a request to one of the routes for traits has stored, each with its identifier.
/// Flagsmith must have accepted it.
pub fn stored_by(request: &[u8], answer: &[u8]) -> Vec<(String, Trait)> {
    let parse = |body| text::decode(body).parse::<Value>().unwrap_or_default();
    let read = |owner: &Value, given: &Value| {
        let identifier = owner.get("identifier").or(owner["identity"].get("identifier"));
        let mut given = given.as_object()?.clone();
        // The route for several traits deletes one that has no value.
        given.entry("trait_value").or_insert(Value::Null);
        let stored = Trait::read(&given.into()).ok().filter(|it| !it.is_transient)?;
        Some((text_field(identifier).ok()?, stored))
    };
    let list = |value: &Value| value.as_array().cloned().unwrap_or_default();
    match parse(request) {
        Value::Array(items) => items.iter().filter_map(|item| read(item, item)).collect(),
        request if request.get("increment_by").is_some() => {
            let sum = parse(answer);
            read(&sum, &sum).into_iter().collect()
        }
        request if request.get("trait_key").is_some() => {
            read(&request, &request).into_iter().collect()
        }
        request => {
            let of_identity = |identity: &Value| -> Vec<_> {
                list(&identity["traits"]).iter().filter_map(|it| read(identity, it)).collect()
            };
            list(&request["data"]).iter().flat_map(of_identity).collect()
        }
    }
}
