//! The evaluator that asks an OFREP server, once for each distinct context.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, Weak},
};

use http::StatusCode;
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::OnceCell;

use super::{
    Context, Evaluated, Trouble, Values,
    flag_api::{FlagApi, expect_success, unreadable},
    values::{KINDS, Outcome},
};
use crate::{hub::Version, telemetry::METRICS, text};

const ROUTE: &str = "/ofrep/v1/evaluate/flags";
const MAX_ANSWER_BYTES: usize = 4 << 20;

/// The answers since the last change.
pub struct Round {
    api: Arc<FlagApi>,
    version: Version,
    /// By the request's body.
    memos: Mutex<HashMap<String, Memo>>,
}

/// It keeps nothing alive, so a client that goes through many contexts leaves none behind.
#[derive(Default)]
struct Memo {
    answered: Weak<Values>,
    asking: Weak<OnceCell<Evaluated>>,
}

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

impl Round {
    pub fn new(api: &Arc<FlagApi>, version: Version) -> Self {
        Self { api: Arc::clone(api), version, memos: Mutex::default() }
    }

    pub async fn evaluate(&self, context: &Context) -> Evaluated {
        let body = request_body(context);
        let asking = {
            let mut memos = self.memos.lock();
            if memos.len() == memos.capacity() {
                memos.retain(|_, memo| {
                    memo.answered.strong_count() + memo.asking.strong_count() > 0
                });
                let room = memos.len();
                memos.reserve(room);
            }
            let memo = memos.entry(body.clone()).or_default();
            if let Some(values) = memo.answered.upgrade() {
                return Ok(values);
            }
            let asking = memo.asking.upgrade().unwrap_or_default();
            memo.asking = Arc::downgrade(&asking);
            asking
        };
        let values = asking.get_or_init(|| self.ask(body.clone())).await.clone()?;
        self.memos.lock().entry(body).or_default().answered = Arc::downgrade(&values);
        Ok(values)
    }

    async fn ask(&self, body: String) -> Evaluated {
        let url = self.api.evaluator.url.route(ROUTE, "/ofrep");
        let answer = self.api.ask(&url, Some(body), MAX_ANSWER_BYTES).await;
        if answer.as_ref().is_ok_and(|answer| answer.status() == StatusCode::BAD_REQUEST) {
            METRICS.contexts_refused.inc();
            return Err(Trouble::ContextRefused(self.version));
        }
        let answer = self.api.note(answer.and_then(|answer| {
            expect_success(&answer)?;
            serde_json::from_str::<Answer>(&text::decode(answer.body()))
                .map_err(|error| unreadable("an OFREP bulk evaluation", &error))
        }));
        answer.map(|answer| Arc::new(self.read(answer))).ok_or(Trouble::FlagApiFailed)
    }

    fn read(&self, answer: Answer) -> Values {
        let has_value = |item: &Item| item.error_code.is_none() && !item.value.is_null();
        let (good, failed): (Vec<_>, Vec<_>) = answer.flags.into_iter().partition(has_value);
        let by_name: BTreeMap<_, _> = good.iter().map(|item| (&item.key, item)).collect();
        let table: Arc<[_]> = by_name.into_values().map(Item::outcome).collect();
        let values = Values::new(Arc::clone(&table), (0..table.len() as u32).collect());

        let gone = failed.iter().flat_map(|item| KINDS.map(|kind| (item.key.as_str(), kind)));
        self.api.held.remember(values.entries().map(|entry| (entry.key, entry.kind)).chain(gone));
        values
    }
}

impl Item {
    fn outcome(&self) -> Outcome {
        let flag = self.value.as_bool();
        Outcome {
            name: self.key.as_str().into(),
            flag,
            config: Outcome::config_from(&self.value).filter(|_| flag.is_none()),
            reason: match self.reason.as_deref() {
                Some("DISABLED") => "disabled",
                Some("TARGETING_MATCH" | "TARGETING_MATCH_SPLIT") => "targeting",
                Some("SPLIT") => "rollout",
                _ => "default",
            },
        }
    }
}

fn request_body(context: &Context) -> String {
    let mut fields = context.fields();
    fields.insert("targetingKey".into(), context.user_id.as_deref().unwrap_or("anonymous").into());
    json!({ "context": fields }).to_string()
}
