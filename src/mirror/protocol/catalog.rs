//! The one record that all nodes read, and change by compare-and-swap.
//!
//! Later releases must read it. Fields may be added, and readers ignore those that they don't know.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{
    ids::{KeyDigest, MirrorId, NodeId},
    version::Version,
};
use crate::{
    change::{Details, EnvironmentKey, Time},
    upstream::{Edition, Fault},
};

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Catalog {
    /// The nodes that get a read lease, and so are waited for before an announcement.
    pub readers: BTreeSet<NodeId>,
    /// New at each change of the readers.
    pub readers_stamp: u64,
    /// One for each node that polls, however many keys it has. The number changes at each renewal.
    pub leases: BTreeMap<NodeId, u64>,
    pub keys: BTreeMap<KeyDigest, KeyEntry>,
    pub copies: BTreeMap<MirrorId, StoredCopy>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct KeyEntry {
    pub mirror: MirrorId,
    /// So that a node can find the key's copy while the flag API is down.
    pub environment: Option<EnvironmentKey>,
    /// Its mirror before the environment got a new client-side key.
    pub moved_from: Option<MirrorId>,
    pub poller: Option<NodeId>,
    pub checks: Checks,
}

/// What the fetches with one key have shown.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Checks {
    /// When the last fetch began that gave the copy's content.
    pub checked_at: Option<Time>,
    /// The same for the last fetch that a hint asked for, or that was a new poller's first. Requests wait
    /// for this, since `checked_at` can also change for a fetch from before they came.
    pub refreshed_at: Option<Time>,
    /// In a row, on all nodes together.
    pub failures: u32,
    pub fault: Option<Fault>,
    /// Callers with this key are refused too.
    pub is_refused: bool,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct StoredCopy {
    pub version: Version,
    pub edition: Edition,
    /// Names its pieces.
    pub name: u64,
    pub pieces: usize,
    pub written_at: Time,
    /// Of its announcement.
    pub stamp: u64,
    pub time: Time,
    pub details: Details,
    pub is_announced: bool,
}

impl Checks {
    pub fn is_healthy(&self) -> bool {
        self.failures == 0 && self.checked_at.is_some()
    }
}
