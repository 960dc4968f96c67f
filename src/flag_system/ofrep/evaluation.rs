//! The request and the answer of a bulk evaluation.

use std::{collections::BTreeMap, sync::Arc};

use serde::Deserialize;
use serde_json::{Map, Value, json};

use crate::{
    flag_system::{
        context::Context,
        flag_values::{Outcome, Values},
        json::unreadable,
    },
    support::text,
};

pub const EVALUATE_ROUTE: &str = "/ofrep/v1/evaluate/flags";
pub const API_PREFIX: &str = "/ofrep";
const MAX_REASON_CHARS: usize = 300;

#[derive(Deserialize)]
struct Answer {
    flags: Vec<Item>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Item {
    key: String,
    #[serde(default)]
    value: Value,
    reason: Option<String>,
    error_code: Option<String>,
}

impl Item {
    fn outcome(&self) -> Outcome {
        let flag = self.value.as_bool();
        let reason = match self.reason.as_deref() {
            Some("DISABLED") => "disabled",
            Some("TARGETING_MATCH" | "TARGETING_MATCH_SPLIT") => "targeting",
            Some("SPLIT") => "rollout",
            _ => "default",
        };
        let config = if flag.is_none() { &self.value } else { &Value::Null };
        Outcome::new(self.key.as_str().into(), flag, config, reason)
    }
}

/// The `targetingKey` is the client's `user_id`, or else its own `targetingKey`.
pub fn request_body(context: &Context) -> String {
    json!({ "context": fields(context) }).to_string()
}

/// For a server such as Flipt, which takes only strings. `None` if there is nothing else.
pub fn request_body_of_strings(context: &Context) -> Option<String> {
    let mut fields = fields(context);
    fields.values().any(|value| !value.is_string()).then(|| {
        fields.retain(|_, value| !value.is_null());
        fields
            .values_mut()
            .filter(|value| !value.is_string())
            .for_each(|value| *value = value.to_string().into());
        json!({ "context": fields }).to_string()
    })
}

fn fields(context: &Context) -> Map<String, Value> {
    let own = match context.scalar("targetingKey") {
        Some(Value::String(key)) if !key.is_empty() => Some(key.clone()),
        Some(Value::Number(key)) => Some(key.to_string()),
        _ => None,
    };
    let mut fields = context.fields();
    fields.insert(
        "targetingKey".into(),
        context.user_id.clone().or(own).unwrap_or("anonymous".into()).into(),
    );
    fields
}

/// Why the server refused a context, in its own words.
pub fn refusal_reason(body: &[u8]) -> Option<String> {
    let answer: Value = serde_json::from_str(&text::decode(body)).ok()?;
    let parts: Vec<_> = ["errorCode", "errorDetails", "message"]
        .iter()
        .filter_map(|name| answer[name].as_str())
        .collect();
    Some(text::cut(&parts.join(": "), MAX_REASON_CHARS).into_owned())
        .filter(|reason| !reason.is_empty())
}

/// Also returns the names of the flags that came without a value.
pub fn read_answer(body: &[u8]) -> Result<(Values, Vec<String>), String> {
    let answer: Answer = serde_json::from_str(&text::decode(body))
        .map_err(|error| unreadable("an OFREP bulk evaluation", &error))?;
    let has_value = |item: &Item| item.error_code.is_none() && !item.value.is_null();
    let (good, failed): (Vec<_>, Vec<_>) = answer.flags.into_iter().partition(has_value);
    let by_name: BTreeMap<_, _> = good.iter().map(|item| (&item.key, item)).collect();
    let table: Arc<[_]> = by_name.into_values().map(Item::outcome).collect();
    let values = Values::new(Arc::clone(&table), (0..table.len() as u32).collect());
    Ok((values, failed.into_iter().map(|item| item.key).collect()))
}
