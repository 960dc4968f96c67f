//! Finds the stream or creates it, and judges whether it can keep the promise.
//! One that exists is never changed.

use std::time::Duration;

use async_nats::jetstream::{
    ErrorCode,
    stream::{ClusterInfo, Config, DiscardPolicy, Info, PeerInfo, RetentionPolicy, StorageType},
};
use jiff::Timestamp;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{
    api::{Api, ApiError},
    config::Delivery,
    shared::Shared,
    stream_creation,
    subjects::{self, Subjects},
};
use crate::{
    change::{EnvironmentKey, Epoch},
    store::append::KEPT_PER_ENVIRONMENT,
};

/// Without a positive limit of the stream's own, NATS 2.15 stops at 1,000.
const MAX_CONSUMERS: i32 = 10_000_000;
const LARGEST_RECORD_BYTES: i32 = 16 << 10;
/// A replica answers its leader every second.
const REPLICA_SILENT_AFTER: Duration = Duration::from_secs(3);

#[derive(Deserialize)]
pub struct StreamInfo(Info);

/// The stream's last message. Its time tells it from another that had this sequence.
#[derive(Clone, PartialEq)]
pub struct LastMessage {
    pub sequence: u64,
    /// In nanoseconds since 1970.
    pub time: i128,
}

/// A server that is cut off from its peers still answers, with the state that it last knew.
pub async fn find(api: &Api) -> Result<StreamInfo, ApiError> {
    let info: StreamInfo = api.call(&format!("STREAM.INFO.{}", api.stream), Value::Null).await?;
    match &info.0.cluster {
        Some(cluster) if !has_quorum(cluster) => Err(ApiError::NoQuorum),
        _ => Ok(info),
    }
}

/// A leader that is cut off steps down only after 10 s. By then the others may have elected another.
fn has_quorum(cluster: &ClusterInfo) -> bool {
    // `active` is the time since the leader heard from the replica, or zero if it never has.
    let is_heard =
        |replica: &&PeerInfo| !replica.active.is_zero() && replica.active < REPLICA_SILENT_AFTER;
    let voters = cluster.replicas.iter().filter(is_heard).count() + 1;
    cluster.leader.as_ref().is_some_and(|leader| !leader.is_empty())
        && 2 * voters > cluster.replicas.len() + 1
}

pub async fn find_or_create(api: &Api, node: &Shared) -> Result<StreamInfo, ApiError> {
    match find(api).await {
        Err(error) if error.is(ErrorCode::STREAM_NOT_FOUND) => {}
        found => return found,
    }
    let config = Config {
        name: api.stream.clone(),
        description: Some("flagcast: the last changes of each environment".into()),
        subjects: vec![node.subjects.all()],
        max_messages_per_subject: KEPT_PER_ENVIRONMENT as i64,
        max_consumers: MAX_CONSUMERS,
        ..Config::default()
    };
    if stream_creation::create(api, node, config).await? {
        tracing::info!(stream = api.stream, "created the stream");
    }
    find(api).await
}

/// When a node last stored a change or a trial, in nanoseconds since 1970. The list of nodes does not
/// count, because a node writes it as it starts. In doubt it is 0, which skips nothing.
pub async fn last_run_at(api: &Api, subjects: &Subjects, last: LastMessage) -> u64 {
    for sequence in (1..=last.sequence).rev().take(KEPT_PER_ENVIRONMENT as usize + 1) {
        let nanos = match api.message(json!({ "seq": sequence })).await {
            Ok(Some(message)) if message.subject == subjects.node_list() => continue,
            Ok(Some(message)) => message.time.parse().map_or(0, Timestamp::as_nanosecond),
            Ok(None) if sequence == last.sequence => last.time,
            _ => 0,
        };
        return nanos.try_into().unwrap_or_default();
    }
    0
}

pub async fn environments(api: &Api, subjects: &Subjects) -> Result<Vec<EnvironmentKey>, ApiError> {
    let (what, mut all) = (format!("STREAM.INFO.{}", api.stream), Vec::new());
    loop {
        let query = json!({ "subjects_filter": subjects.all(), "offset": all.len() });
        let page: Value = api.call(&what, query).await?;
        let Some(page) = page["state"]["subjects"].as_object().filter(|page| !page.is_empty())
        else {
            return Ok(all.into_iter().flatten().collect());
        };
        all.extend(page.keys().map(|subject| subjects.key_in(subject)));
    }
}

impl StreamInfo {
    /// The time of creation outlasts restarts and changes of leader.
    pub fn epoch(&self) -> Epoch {
        Epoch(u64::try_from(self.0.created.unix_timestamp_nanos() / 1_000_000).unwrap_or_default())
    }

    pub fn last_message(&self) -> LastMessage {
        let state = &self.0.state;
        LastMessage {
            sequence: state.last_sequence,
            time: state.last_timestamp.unix_timestamp_nanos(),
        }
    }

    pub fn replicas(&self) -> usize {
        self.0.config.num_replicas
    }

    /// Whether regular trial writes would neither pile up nor take the place of a change.
    pub fn has_room_for_trials(&self) -> bool {
        self.0.config.max_messages_per_subject > 0 && self.0.config.max_messages <= 0
    }

    /// Why the stream won't do, if it won't.
    pub fn fatal_problems(&self, node: &Shared) -> Option<String> {
        let config = &self.0.config;
        let covered =
            config.subjects.iter().any(|pattern| subjects::covers(pattern, &node.subjects.all()));
        let uncovered = format!("its subjects must include {}", node.subjects.all());
        let faults = join_true([
            (!covered, uncovered.as_str()),
            (
                config.retention != RetentionPolicy::Limits,
                "its retention must be limits, or changes vanish once read",
            ),
            (
                !config.max_age.is_zero(),
                "its max_age must be 0, or quiet environments lose their last change",
            ),
            (config.sealed, "it is sealed"),
            (config.no_ack, "no_ack must be off, or no change is ever confirmed"),
            (
                config.discard_new_per_subject,
                "discard_new_per_subject must be off, or new changes are refused",
            ),
            (config.subject_transform.is_some(), "it must have no subject_transform"),
            (
                (1..LARGEST_RECORD_BYTES).contains(&config.max_message_size),
                "its max_msg_size must be 16 KiB or more",
            ),
        ])?;
        Some(format!(
            "the stream {} won't do: {faults}. Edit it, or choose another FLAGCAST_NAMESPACE",
            node.config.namespace
        ))
    }

    /// What works, but not as well as it could.
    pub fn warnings(&self, node: &Shared) -> Option<String> {
        let config = &self.0.config;
        let evicts = config.discard == DiscardPolicy::Old
            && (config.max_messages > 0 || config.max_bytes > 0);
        let few_consumers =
            node.config.delivery == Delivery::PerClient && config.max_consumers <= 1000;
        let others = ["inbox.x", "webhook.x", "mirror.x.x", "tail"]
            .map(|it| format!("{}.{it}", node.config.namespace));
        let takes_others = config
            .subjects
            .iter()
            .any(|pattern| others.iter().any(|it| subjects::covers(pattern, it)));
        join_true([
            (
                takes_others,
                "it takes the subjects of the inbox, webhooks, the mirror or the tail, which need their own; give it only <namespace>.change.*",
            ),
            (
                config.num_replicas == 2,
                "with two replicas it takes no change while either server is down; add a third server, and a third replica",
            ),
            (
                config.storage != StorageType::File,
                "it is kept in memory, so a restart of NATS loses it",
            ),
            (evicts, "its max_msgs or max_bytes can drop a quiet environment's last change"),
            (
                !self.has_room_for_trials(),
                "unless it has a max_msgs_per_subject and no max_msgs, a node learns that it \
                 refuses changes only from a change of its own",
            ),
            (
                few_consumers,
                "unless its max_consumers is raised, at most 1,000 clients get a consumer",
            ),
        ])
    }
}

pub fn join_true<const N: usize>(checks: [(bool, &str); N]) -> Option<String> {
    let held: Vec<_> =
        checks.into_iter().filter(|(holds, _)| *holds).map(|(_, text)| text).collect();
    (!held.is_empty()).then(|| held.join("; "))
}
