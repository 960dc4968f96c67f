//! The reach of a change on this node: how many clients were owed it, and what became of them.
//!
//! The dispatcher makes a [`Tally`] for each change, and every shard adds its own clients to it.

use std::{collections::VecDeque, iter::Sum, ops::AddAssign, sync::Arc};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::recent_changes::Version;
use crate::change::{ChangeId, EnvironmentKey, Stored, Time};

/// How many of an environment's last changes have a tally.
pub const TALLIES_KEPT: usize = 20;

/// Each client that was connected when its node heard of the change is `owed`, and in one other
/// field. Nodes of different releases read it, so every field has a default.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Reach {
    pub owed: u64,
    pub written: u64,
    /// Their streams ended first. They catch up when they connect again.
    pub ended: u64,
    pub waiting: u64,
    /// WebSocket clients whose new values have not come yet.
    pub waiting_for_flag_api: u64,
    /// From when the change was accepted to its last write so far.
    pub seconds_to_last: Option<f64>,
}

impl Reach {
    pub fn all_waiting(clients: usize) -> Self {
        Self { owed: clients as u64, waiting: clients as u64, ..Self::default() }
    }

    pub fn is_anyone_waiting(&self) -> bool {
        self.waiting > 0 || self.waiting_for_flag_api > 0
    }
}

impl AddAssign for Reach {
    fn add_assign(&mut self, other: Self) {
        self.owed = self.owed.saturating_add(other.owed);
        self.written = self.written.saturating_add(other.written);
        self.ended = self.ended.saturating_add(other.ended);
        self.waiting = self.waiting.saturating_add(other.waiting);
        self.waiting_for_flag_api =
            self.waiting_for_flag_api.saturating_add(other.waiting_for_flag_api);
        if other.seconds_to_last > self.seconds_to_last {
            self.seconds_to_last = other.seconds_to_last;
        }
    }
}

impl Sum for Reach {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        let mut sum = Self::default();
        parts.for_each(|part| sum += part);
        sum
    }
}

/// What a shard adds to a tally at the end of a turn.
#[derive(Clone, Copy, Default)]
pub struct Progress {
    pub written: u32,
    pub ended: u32,
    /// WebSocket clients that no longer wait for their values.
    pub values_arrived: u32,
}

pub struct Tally {
    pub version: Version,
    id: ChangeId,
    /// The node may have missed changes before this one. The tally then counts for them too.
    follows_gap: bool,
    accepted_at: Time,
    reach: Mutex<Reach>,
}

impl Tally {
    /// The `websocket_clients` among the `clients` need their values first.
    pub fn add_owed(&self, clients: u32, websocket_clients: u32) {
        let mut reach = self.reach.lock();
        reach.owed += u64::from(clients);
        reach.waiting += u64::from(clients - websocket_clients);
        reach.waiting_for_flag_api += u64::from(websocket_clients);
    }

    pub fn add_progress(&self, Progress { written, ended, values_arrived }: Progress, now: Time) {
        let mut reach = self.reach.lock();
        reach.written += u64::from(written);
        reach.ended += u64::from(ended);
        reach.waiting_for_flag_api -= u64::from(values_arrived);
        reach.waiting = reach.owed - reach.written - reach.ended - reach.waiting_for_flag_api;
        if written > 0 {
            reach.seconds_to_last = Some(now.since(self.accepted_at).as_secs_f64());
        }
    }

    pub fn reach(&self) -> Reach {
        *self.reach.lock()
    }
}

/// The tallies of an environment's last changes, oldest first.
#[derive(Clone, Default)]
pub struct Tallies {
    kept: Arc<[Arc<Tally>]>,
    /// The sequence of the last change whose tally was dropped.
    dropped_through: u64,
}

impl Tallies {
    pub fn add(&mut self, stored: &Stored, follows_gap: bool, version: Version) {
        let (id, accepted_at) = (stored.id(), stored.change.accepted_at);
        let tally =
            Arc::new(Tally { version, id, follows_gap, accepted_at, reach: Mutex::default() });
        let (dropped, kept) = self.kept.split_at(usize::from(self.kept.len() == TALLIES_KEPT));
        if let [dropped] = dropped {
            self.dropped_through = dropped.id.sequence;
        }
        self.kept = kept.iter().cloned().chain([tally]).collect();
    }

    pub fn is_empty(&self) -> bool {
        self.kept.is_empty()
    }

    pub fn after(&self, version: Version) -> &[Arc<Tally>] {
        &self.kept[self.kept.partition_point(|tally| tally.version <= version)..]
    }

    /// `None` if the node had no client when the change came. A client that has a later change has
    /// this one too, so the oldest tally counts for those that were dropped.
    pub fn of(&self, id: ChangeId) -> Option<&Arc<Tally>> {
        let newest_first = || self.kept.iter().rev();
        (newest_first().find(|tally| tally.id == id))
            .or_else(|| newest_first().find(|it| it.follows_gap && it.id.sequence > id.sequence))
            .or_else(|| self.kept.first().filter(|_| id.sequence <= self.dropped_through))
    }
}

/// The tallies of environments whose last client has left. Some SDKs leave after every change.
#[derive(Default)]
pub struct IdleTallies(VecDeque<(EnvironmentKey, Tallies)>);

impl IdleTallies {
    const MAX_ENVIRONMENTS: usize = 256;

    pub fn keep(&mut self, key: &EnvironmentKey, tallies: Tallies) {
        if !tallies.is_empty() {
            self.0.truncate(Self::MAX_ENVIRONMENTS - 1);
            self.0.push_front((key.clone(), tallies));
        }
    }

    pub fn get(&self, key: &EnvironmentKey) -> Option<&Tallies> {
        self.0.iter().find(|(known, _)| known == key).map(|(_, tallies)| tallies)
    }

    pub fn take(&mut self, key: &EnvironmentKey) -> Tallies {
        let place = self.0.iter().position(|(known, _)| known == key);
        place.and_then(|place| self.0.remove(place)).map(|(_, tallies)| tallies).unwrap_or_default()
    }
}
