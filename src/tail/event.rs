//! One evaluation, cut to a bounded size.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{
    access::{self, Access, ClientKey, HINT_LENGTH},
    change::Time,
    text,
};

pub const MAX_BATCH_BYTES: usize = 1 << 20;
const MOST_IN_BATCH: usize = 1000;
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
struct Posted {
    #[serde(rename = "type")]
    kind: Option<String>,
    ts: Option<Value>,
    flag: String,
    reason: Option<String>,
    ms: Option<f64>,
    actor: Option<String>,
    #[serde(default)]
    value: Value,
    ctx: Option<String>,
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

pub fn read_batch(body: &[u8], access: &Access) -> Result<Vec<Eval>, String> {
    let batch: Vec<Posted> = serde_json::from_str(&text::decode(body))
        .map_err(|error| format!("the body must be a JSON array of eval objects: {error}"))?;
    if batch.len() > MOST_IN_BATCH {
        return Err(format!("the array has {} events; the limit is 1,000", batch.len()));
    }
    let read = |(index, posted): (usize, Posted)| {
        posted.read(access).map_err(|cause| format!("event {index}: {cause}"))
    };
    batch.into_iter().enumerate().map(read).collect()
}

impl Posted {
    fn read(self, access: &Access) -> Result<Eval, String> {
        if self.kind.is_some_and(|kind| kind != "eval") {
            return Err("type must be \"eval\", or left out".into());
        }
        let time = match self.ts {
            None => Ok(Time::now()),
            Some(Value::String(text)) => text.parse(),
            Some(number) => Time::from_unix(&number.to_string()),
        };
        let actor = self.actor.unwrap_or_default();
        let is_key = access.owner(&ClientKey::new(actor.as_bytes())).is_some();
        Ok(Eval {
            ts: time.map_err(|cause| format!("ts {cause}"))?.iso().to_string(),
            flag: text::cut(&self.flag, NAME_LENGTH).into(),
            reason: text::cut(self.reason.as_deref().unwrap_or("default"), NAME_LENGTH).into(),
            ms: self.ms.unwrap_or_default(),
            actor: if is_key {
                access::hint(&actor)
            } else {
                text::cut(&actor, HINT_LENGTH).into()
            },
            value: bounded(&self.value.to_string()),
            ctx: text::cut(&self.ctx.unwrap_or_default(), CTX_LENGTH).into(),
        })
    }
}

/// A long value becomes the start of its JSON, as text. So does one that is nested deeply, which
/// another node might refuse to read.
fn bounded(json: &str) -> Value {
    const MOST_BRACKETS: usize = 64;
    let start = text::cut(json, VALUE_LENGTH);
    let is_whole = start == json && json.matches(['[', '{']).count() <= MOST_BRACKETS;
    is_whole.then(|| serde_json::from_str(json).ok()).flatten().unwrap_or_else(|| start.into())
}
