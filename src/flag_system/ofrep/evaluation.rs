//! The request and the answer of a bulk evaluation.

use std::{collections::BTreeMap, sync::Arc};

use serde::Deserialize;
use serde_json::{Value, json};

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

pub fn request_body(context: &Context) -> String {
    let mut fields = context.fields();
    fields.insert("targetingKey".into(), context.user_id.as_deref().unwrap_or("anonymous").into());
    json!({ "context": fields }).to_string()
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
