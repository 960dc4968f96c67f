//! A stream whose messages stay until some node has dealt with them.

use async_nats::jetstream::{
    ErrorCode,
    consumer::DeliverPolicy,
    stream::{Config, DiscardPolicy, Info, RetentionPolicy},
};
use serde_json::Value;

use super::{
    api::{Api, ApiError},
    change_stream::join_true,
    durable::after_time,
    shared::Shared,
    stream_creation, subjects,
};

#[derive(Default)]
pub struct Queue {
    /// What was last said of its settings.
    warnings: Option<String>,
}

impl Queue {
    /// `wanted` is what sets this queue apart. One that exists is left as it is. Returns where a new
    /// consumer is to start, if all that came before `taken_until` has been dealt with.
    pub async fn ensure(
        &mut self,
        api: &Api,
        node: &Shared,
        wanted: Config,
        taken_until: u64,
    ) -> Result<DeliverPolicy, ApiError> {
        let wanted =
            Config { retention: RetentionPolicy::WorkQueue, discard: DiscardPolicy::New, ..wanted };
        let found = match api.call(&format!("STREAM.INFO.{}", wanted.name), Value::Null).await {
            Err(error) if error.is(ErrorCode::STREAM_NOT_FOUND) => {
                stream_creation::create(api, node, wanted.clone()).await?;
                wanted.clone()
            }
            found => found.map(|info: Info| info.config)?,
        };
        let warnings = warnings(&found, &wanted);
        if std::mem::replace(&mut self.warnings, warnings.clone()) != warnings {
            node.report_weak_settings(&wanted.name, warnings);
        }
        Ok(match found.retention {
            RetentionPolicy::Limits => after_time(taken_until),
            RetentionPolicy::WorkQueue | RetentionPolicy::Interest => DeliverPolicy::All,
        })
    }
}

fn warnings(found: &Config, wanted: &Config) -> Option<String> {
    let is_covered =
        |subject: &String| found.subjects.iter().any(|it| subjects::covers(it, subject));
    let uncovered = format!("its subjects must include {}", wanted.subjects.join(", "));
    let has_limit = found.max_messages > 0 || found.max_bytes > 0;
    let evicts = (has_limit && found.discard == DiscardPolicy::Old)
        || (found.max_messages_per_subject > 0 && !found.discard_new_per_subject)
        || (!found.max_age.is_zero()
            && (wanted.max_age.is_zero() || found.max_age < wanted.max_age));
    join_true([
        (!wanted.subjects.iter().all(is_covered), uncovered.as_str()),
        (
            found.retention != RetentionPolicy::WorkQueue,
            "unless its retention is workqueue, a new consumer can only go by time to tell what is left to do",
        ),
        (
            evicts,
            "its limits can drop a waiting message without a word; give it no max_age, and discard new",
        ),
    ])
}
