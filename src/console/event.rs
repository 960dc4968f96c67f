//! One evaluation, cut to a bounded size.

use std::{fmt::Display, str::FromStr, time::Duration};

use serde::{Deserialize, Deserializer, Serialize, de::Error};
use serde_json::{Value, value::RawValue};

use crate::{
    access::{self, Access, ClientKey, HINT_LENGTH},
    change::Time,
    support::text,
};

pub const MAX_BATCH_BYTES: usize = 4 << 20;
const MAX_IN_BATCH: usize = 1000;
const CTX_LENGTH: usize = 100;
const NAME_LENGTH: usize = 256;
const VALUE_LENGTH: usize = 256;

#[derive(Clone, Serialize, Deserialize)]
#[serde(tag = "type", rename = "eval")]
pub struct Eval {
    ts: String,
    pub flag: String,
    pub reason: String,
    ms: f64,
    actor: String,
    value: Value,
    ctx: String,
}

/// As a flag API sends it.
#[derive(Deserialize)]
#[serde(expecting = "an eval object")]
pub struct PostedEval {
    #[serde(rename = "type")]
    _kind: Option<Kind>,
    #[serde(default, deserialize_with = "spelt")]
    ts: Option<Time>,
    flag: String,
    reason: Option<String>,
    #[serde(default, deserialize_with = "spelt")]
    ms: Option<f64>,
    actor: Option<String>,
    value: Option<Box<RawValue>>,
    ctx: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Kind {
    Eval,
}

impl Eval {
    /// What all flags of one evaluation have in common.
    pub fn begin(actor: &str, context: &str, environment: &str, took: Duration) -> Self {
        let environment = format!(" env={}", text::cut(environment, CTX_LENGTH / 2));
        Self {
            ts: Time::now().iso().to_string(),
            flag: String::new(),
            reason: String::new(),
            ms: took.as_micros() as f64 / 1000.0,
            actor: actor.to_owned(),
            value: Value::Null,
            ctx: text::cut(context, CTX_LENGTH - environment.chars().count()).into_owned()
                + &environment,
        }
    }

    pub fn of(&self, flag: &str, reason: &str, json: &str) -> Self {
        let (flag, reason) = (text::cut(flag, NAME_LENGTH).into(), reason.to_owned());
        Self { flag, reason, value: bounded(json), ..self.clone() }
    }
}

pub fn read_batch(body: &[u8]) -> Result<Vec<PostedEval>, String> {
    let batch: Vec<PostedEval> = serde_json::from_str(&text::decode(body)).map_err(|error| {
        format!(
            "the body must be a JSON array of eval objects: {}",
            text::cut(&error.to_string(), 200)
        )
    })?;
    match batch.len() {
        ..=MAX_IN_BATCH => Ok(batch),
        length => Err(format!("the array has {length} events; the limit is 1,000")),
    }
}

impl PostedEval {
    pub fn into_eval(self, access: &Access) -> Eval {
        let actor = self.actor.unwrap_or_default();
        let is_key = access.owner(&ClientKey::new(actor.as_bytes())).is_some();
        Eval {
            ts: self.ts.unwrap_or_else(Time::now).iso().to_string(),
            flag: text::cut(&self.flag, NAME_LENGTH).into(),
            reason: text::cut(self.reason.as_deref().unwrap_or("default"), NAME_LENGTH).into(),
            ms: self.ms.filter(|ms| ms.is_finite()).unwrap_or_default(),
            actor: if is_key {
                access::hint(&actor)
            } else {
                text::cut(&actor, HINT_LENGTH).into()
            },
            value: self.value.map(|value| bounded(value.get())).unwrap_or_default(),
            ctx: text::cut(&self.ctx.unwrap_or_default(), CTX_LENGTH).into(),
        }
    }
}

/// As a number, or as text.
fn spelt<'de, D: Deserializer<'de>, T: FromStr<Err: Display>>(
    deserializer: D,
) -> Result<Option<T>, D::Error> {
    let Some(json) = Option::<&RawValue>::deserialize(deserializer)? else { return Ok(None) };
    let value = json.get().trim_matches('"').parse();
    value
        .map(Some)
        .map_err(|cause| D::Error::custom(format!("{}: {cause}", text::cut(json.get(), 40))))
}

/// A long value becomes the start of its JSON, as text. So does one that is nested deeply, which
/// another node might refuse to read.
fn bounded(json: &str) -> Value {
    const MAX_BRACKETS: usize = 64;
    let start = text::cut(json, VALUE_LENGTH);
    let is_whole = start == json && json.matches(['[', '{']).count() <= MAX_BRACKETS;
    is_whole.then(|| serde_json::from_str(json).ok()).flatten().unwrap_or_else(|| start.into())
}
