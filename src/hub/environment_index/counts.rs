//! What operators ask of the index: how many clients it has, and how far a change has got with them.

use std::collections::BTreeMap;

use super::{Environment, EnvironmentIndex, ShardHandle};
use crate::{
    change::{ChangeId, EnvironmentKey},
    hub::{reach::Reach, recent_changes::Version},
};

impl EnvironmentIndex {
    pub fn subscriber_counts(&self) -> Vec<(EnvironmentKey, usize)> {
        let count = |environment: &Environment| {
            environment.shards.values().map(|handle| handle.status.subscribers()).sum()
        };
        self.environments.iter().map(|(key, entry)| (key.clone(), count(entry))).collect()
    }

    /// `ids` are newest first.
    pub fn reach(&self, key: &EnvironmentKey, ids: &[ChangeId]) -> Vec<Reach> {
        if let Some(environment) = self.environments.get(key) {
            return environment.reach(ids);
        }
        let tallies = self.idle_tallies.get(key);
        ids.iter()
            .map(|id| Some(tallies?.of(*id)?.reach()))
            .map(Option::unwrap_or_default)
            .collect()
    }
}

impl Environment {
    /// Clients that the change has not got to yet are in no tally, and count as waiting.
    fn reach(&self, ids: &[ChangeId]) -> Vec<Reach> {
        let mut subscribers_by_version = BTreeMap::<Version, usize>::new();
        for ShardHandle { status, .. } in self.shards.values() {
            *subscribers_by_version.entry(status.counted()).or_default() += status.subscribers();
        }
        let behind = |version| {
            Reach::all_waiting(
                subscribers_by_version.range(..version).map(|(_, count)| count).sum(),
            )
        };
        let mut has_heard = false;
        let reach_of = |id: &ChangeId| {
            has_heard |= self.recent.as_ref().is_some_and(|recent| recent.includes(*id));
            match self.tallies.of(*id) {
                _ if !has_heard => behind(Version::MAX),
                Some(tally) => [behind(tally.version), tally.reach()].into_iter().sum(),
                None => Reach::default(),
            }
        };
        ids.iter().map(reach_of).collect()
    }
}
