//! Finds the stream or creates it, and judges whether it can keep the promise.
//! One that exists is never changed.

use std::{collections::HashMap, time::Duration};

use serde::Deserialize;
use serde_json::{Value, json};

use super::{
    Delivery, Node,
    api::{Api, ApiError, code, nanos},
    subjects::Subjects,
};
use crate::{
    change::{EnvironmentKey, Epoch},
    store::KEPT_PER_ENVIRONMENT,
};

/// Without a positive limit of the stream's own, NATS 2.15 stops at 1,000.
const MAX_CONSUMERS: i64 = 10_000_000;
const LARGEST_RECORD_BYTES: i64 = 16 << 10;
/// A replica answers its leader every second.
const REPLICA_SILENT_AFTER: Duration = Duration::from_secs(3);

#[derive(Deserialize)]
pub struct StreamInfo {
    config: Config,
    created: String,
    state: State,
    cluster: Option<Cluster>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Cluster {
    leader: String,
    /// The leader is not among them.
    replicas: Vec<Replica>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Replica {
    /// Nanoseconds since the leader heard from it; 0 if it never has.
    active: u64,
}

impl Cluster {
    /// A leader that is cut off steps down only after 10 s. The others may have elected another.
    fn has_quorum(&self) -> bool {
        let heard = |replica: &&Replica| (1..nanos(REPLICA_SILENT_AFTER)).contains(&replica.active);
        let followers = self.replicas.iter().filter(heard).count();
        !self.leader.is_empty() && 2 * (followers + 1) > self.replicas.len() + 1
    }
}

/// The stream's last message. Its time tells it from another that had this sequence.
#[derive(Clone, PartialEq)]
pub struct LastMessage {
    pub sequence: u64,
    time: String,
}

#[derive(Deserialize)]
struct State {
    last_seq: u64,
    #[serde(default)]
    last_ts: String,
    /// Only if asked for.
    #[serde(default)]
    subjects: HashMap<String, u64>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Config {
    subjects: Vec<String>,
    retention: String,
    storage: String,
    discard: String,
    max_age: i64,
    max_msgs: i64,
    max_msgs_per_subject: i64,
    max_bytes: i64,
    max_msg_size: i64,
    max_consumers: i64,
    sealed: bool,
    no_ack: bool,
    discard_new_per_subject: bool,
    subject_transform: Option<Value>,
}

/// A server that is cut off from its peers still answers, with the state that it last knew.
pub async fn find(api: &Api) -> Result<StreamInfo, ApiError> {
    let info: StreamInfo = api.call(&format!("STREAM.INFO.{}", api.stream), Value::Null).await?;
    match &info.cluster {
        Some(cluster) if !cluster.has_quorum() => Err(ApiError::NoQuorum),
        _ => Ok(info),
    }
}

pub async fn find_or_create(api: &Api, node: &Node) -> Result<StreamInfo, ApiError> {
    match find(api).await {
        Err(error) if error.is(code::STREAM_NOT_FOUND) => {}
        found => return found,
    }
    match create(api, node).await {
        Ok(()) => tracing::info!(stream = api.stream, "created the stream"),
        // Another node was quicker, with other settings.
        Err(error) if error.is(code::STREAM_EXISTS) => {}
        Err(error) => return Err(error),
    }
    find(api).await
}

pub async fn environments(api: &Api, subjects: &Subjects) -> Result<Vec<EnvironmentKey>, ApiError> {
    let (what, mut all) = (format!("STREAM.INFO.{}", api.stream), Vec::new());
    loop {
        let query = json!({ "subjects_filter": subjects.all(), "offset": all.len() });
        let page: StreamInfo = api.call(&what, query).await?;
        if page.state.subjects.is_empty() {
            return Ok(all.into_iter().flatten().collect());
        }
        all.extend(page.state.subjects.keys().map(|subject| subjects.key_in(subject)));
    }
}

pub fn replicas(api: &Api, node: &Node) -> usize {
    let clustered = api.connection.client().server_info().cluster.is_some();
    node.config.replicas.unwrap_or(if clustered { 3 } else { 1 })
}

async fn create(api: &Api, node: &Node) -> Result<(), ApiError> {
    let what = format!("STREAM.CREATE.{}", api.stream);
    let mut config = json!({
        "name": api.stream,
        "description": "flagcast: the last changes of each environment",
        "subjects": [node.subjects.all()],
        "storage": "file",
        "retention": "limits",
        "max_msgs_per_subject": KEPT_PER_ENVIRONMENT,
        "max_consumers": MAX_CONSUMERS,
        "num_replicas": replicas(api, node),
    });
    let mut created = api.call::<Value>(&what, config.clone()).await;
    if created.as_ref().is_err_and(|error| error.is(code::TOO_MANY_CONSUMERS)) {
        // The account has a lower limit, which a stream may not exceed.
        let account: Value = api.call("INFO", Value::Null).await?;
        let tier = &account["tiers"][format!("R{}", config["num_replicas"])];
        let limits = if tier.is_null() { &account["limits"] } else { &tier["limits"] };
        config["max_consumers"] = limits["max_consumers"].clone();
        created = api.call(&what, config).await;
    }
    created.map(drop)
}

impl StreamInfo {
    /// The time of creation outlasts restarts and changes of leader.
    pub fn epoch(&self) -> Result<Epoch, ApiError> {
        let created = self.created.parse::<crate::change::Time>();
        created.map(|time| Epoch(time.as_millis())).map_err(|_| ApiError::Unreadable)
    }

    pub fn last_message(&self) -> LastMessage {
        LastMessage { sequence: self.state.last_seq, time: self.state.last_ts.clone() }
    }

    /// Whether regular trial writes would neither pile up nor take the place of a change.
    pub fn has_room_for_trials(&self) -> bool {
        self.config.max_msgs_per_subject > 0 && self.config.max_msgs <= 0
    }

    /// Why the stream won't do, if it won't.
    pub fn unfitness(&self, node: &Node) -> Option<String> {
        let config = &self.config;
        let covered = config.subjects.iter().any(|pattern| node.subjects.are_covered_by(pattern));
        let uncovered = format!("its subjects must include {}", node.subjects.all());
        let faults = those_that_hold([
            (!covered, uncovered.as_str()),
            (
                config.retention != "limits",
                "its retention must be limits, or changes vanish once read",
            ),
            (
                config.max_age > 0,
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
                (1..LARGEST_RECORD_BYTES).contains(&config.max_msg_size),
                "its max_msg_size must be 16 KiB or more",
            ),
        ])?;
        Some(format!(
            "the stream {} won't do: {faults}. Edit it, or choose another FLAGCAST_NAMESPACE",
            node.config.namespace
        ))
    }

    /// What works, but not as well as it could.
    pub fn weakness(&self, node: &Node) -> Option<String> {
        let config = &self.config;
        let evicts = config.discard == "old" && (config.max_msgs > 0 || config.max_bytes > 0);
        let few_consumers =
            node.config.delivery == Delivery::PerClient && config.max_consumers <= 1000;
        those_that_hold([
            (config.storage != "file", "it is kept in memory, so a restart of NATS loses it"),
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

fn those_that_hold<const N: usize>(checks: [(bool, &str); N]) -> Option<String> {
    let held: Vec<_> =
        checks.into_iter().filter(|(holds, _)| *holds).map(|(_, text)| text).collect();
    (!held.is_empty()).then(|| held.join("; "))
}
