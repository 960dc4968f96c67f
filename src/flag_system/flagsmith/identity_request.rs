//! A request to `/identities/`, checked as the API checks it.

use serde::Serialize;
use serde_json::{Value, json};

use super::scalar;
use crate::support::text;

const MAX_TRAITS: usize = 1000;
/// Flagsmith's own limit.
const MAX_TRAIT_CHARS: usize = 2000;

pub struct IdentityRequest {
    pub(super) identifier: String,
    pub(super) traits: Vec<Trait>,
    /// Answer with this one feature.
    pub(super) feature: Option<String>,
    pub(super) gets_overrides: bool,
}

#[derive(Serialize)]
pub struct Trait {
    id: (),
    pub trait_key: String,
    pub trait_value: Value,
    pub transient: bool,
}

impl IdentityRequest {
    /// `None` without an identifier. Unlike a POST's, it is not trimmed.
    pub fn from_query(query: &str) -> Option<Self> {
        Some(Self {
            identifier: query_parameter(query, "identifier").filter(|it| !it.is_empty())?,
            traits: Vec::new(),
            feature: query_parameter(query, "feature").filter(|it| !it.is_empty()),
            gets_overrides: query_parameter(query, "transient").is_none_or(|it| it.is_empty()),
        })
    }

    /// The error is the body of the API's 400.
    pub fn from_body(body: &[u8]) -> Result<Self, Value> {
        let body: Value = text::decode(body)
            .parse()
            .map_err(|error| json!({ "detail": format!("JSON parse error - {error}") }))?;
        if !body.is_object() {
            return Err(json!({ "non_field_errors": ["Invalid data. Expected a dictionary."] }));
        }
        let identifier = match body.get("identifier") {
            None | Some(Value::Null) => String::new(),
            given => text_field(given).map_err(|cause| json!({ "identifier": [cause] }))?,
        };
        let traits = match body.get("traits") {
            None => &[][..],
            Some(Value::Array(traits)) if traits.len() <= MAX_TRAITS => traits,
            Some(Value::Null) => return Err(json!({ "traits": ["This field may not be null."] })),
            Some(_) => {
                let cause = "Expected a list of at most 1000 items.";
                return Err(json!({ "traits": { "non_field_errors": [cause] } }));
            }
        };
        let checked: Vec<_> = traits.iter().map(Trait::read).collect();
        if checked.iter().any(Result::is_err) {
            let errors = checked.into_iter().map(|it| it.err().unwrap_or_else(|| json!({})));
            return Err(json!({ "traits": errors.collect::<Value>() }));
        }
        let traits = checked.into_iter().flatten().collect();
        Ok(Self { identifier, traits, feature: None, gets_overrides: true })
    }
}

impl Trait {
    fn read(given: &Value) -> Result<Self, Value> {
        let key = text_field(given.get("trait_key")).and_then(|key| match key.is_empty() {
            true => Err("This field may not be blank."),
            false => Ok(key),
        });
        let trait_key = key.map_err(|cause| json!({ "trait_key": [cause] }))?;
        let trait_value = match given.get("trait_value") {
            None => return Err(json!({ "trait_value": ["This field is required."] })),
            Some(nested @ (Value::Array(_) | Value::Object(_))) => scalar::print(nested).into(),
            Some(value) => value.clone(),
        };
        if trait_value.as_str().is_some_and(|text| text.chars().count() > MAX_TRAIT_CHARS) {
            let cause = "Value string is too long. Must be less than 2000 character";
            return Err(json!({ "trait_value": [cause] }));
        }
        Ok(Self { id: (), trait_key, trait_value, transient: given["transient"] == true })
    }
}

/// The API trims every text field, and takes a number for its text.
fn text_field(value: Option<&Value>) -> Result<String, &'static str> {
    match value {
        Some(value @ (Value::String(_) | Value::Number(_))) => {
            Ok(scalar::print(value).trim().into())
        }
        Some(Value::Null) => Err("This field may not be null."),
        Some(_) => Err("Not a valid string."),
        None => Err("This field is required."),
    }
}

/// The last of that name, as Django takes it.
pub fn query_parameter(query: &str, name: &str) -> Option<String> {
    let pairs = form_urlencoded::parse(query.as_bytes());
    pairs.filter(|(key, _)| key == name).last().map(|(_, value)| value.into_owned())
}
