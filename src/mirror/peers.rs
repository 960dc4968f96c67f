//! What nodes tell each other about a mirror, over the bus. A lost message costs a moment's wait, and
//! never a wrong answer.

use std::{collections::BTreeMap, time::Duration};

use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use crate::change::Time;

pub const REPORT_EVERY: Duration = Duration::from_secs(1);
/// A node that has been silent for this long is taken off the record's readers.
const LISTED_FOR: Duration = Duration::from_secs(3);
/// By then it has noticed that, or its read lease is over.
const AWAITED_FOR: Duration = Duration::from_secs(6);

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct PeerMessage {
    pub mirror: String,
    pub node: String,
    /// The time of the stored copy that the node has loaded.
    pub has: Option<Time>,
    /// A webhook came, so the poller should fetch now.
    pub is_hint: bool,
}

/// The other nodes of one mirror.
#[derive(Default)]
pub struct Peers(BTreeMap<String, (Instant, Time)>);

impl Peers {
    /// Returns whether the node is new, or has another copy than before.
    pub fn hear(&mut self, node: String, has: Time) -> bool {
        self.0.retain(|_, (heard_at, _)| heard_at.elapsed() < AWAITED_FOR);
        self.0.insert(node, (Instant::now(), has)).is_none_or(|(_, had)| had != has)
    }

    pub fn to_list(&self) -> impl Iterator<Item = String> {
        self.heard_within(LISTED_FOR)
    }

    pub fn to_await(&self) -> impl Iterator<Item = String> {
        self.heard_within(AWAITED_FOR)
    }

    pub fn has_loaded(&self, node: &str, copy_time: Time) -> bool {
        self.0.get(node).is_some_and(|(_, has)| *has == copy_time)
    }

    fn heard_within(&self, span: Duration) -> impl Iterator<Item = String> {
        self.0.iter().filter(move |(_, (at, _))| at.elapsed() < span).map(|(node, _)| node.clone())
    }
}
