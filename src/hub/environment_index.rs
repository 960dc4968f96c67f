//! The last changes of each environment that has a stream, and the shards to tell. No I/O.
//!
//! An environment without a stream has no entry, so made-up keys leave nothing behind.

mod counts;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    sync::Arc,
};

use super::{
    lifetime::NodeState,
    reach::{IdleTallies, Tallies},
    recent_changes::{RecentChanges, Version},
    report::GroupStatus,
    round_robin::{Round, RoundRobin},
    state_offer::StateOffer,
};
use crate::{
    change::{EnvironmentKey, Epoch, Stored, Time},
    store::AckGuard,
    support::mailbox::Mailbox,
};

/// How many environments [`EnvironmentIndex::audit`] checks at a time.
const AUDIT_SAMPLE: usize = 16;

pub type ShardId = u64;

pub enum ShardMessage {
    /// It may be what the shard already has.
    Latest {
        key: EnvironmentKey,
        recent: RecentChanges,
        tallies: Tallies,
        round: Round,
    },
    Offer(EnvironmentKey, Arc<StateOffer>),
    NodeState(NodeState),
    AccessChanged,
}

/// A shard, as one environment knows it.
pub struct ShardHandle {
    pub inbox: Mailbox<ShardMessage>,
    pub status: GroupStatus,
}

/// A question for the store. Hand it back with the answer.
pub struct Lookup {
    pub key: EnvironmentKey,
    /// Nothing suggests that a change was missed.
    pub is_audit: bool,
    resyncs: u64,
    /// The environment's version when the question was asked.
    version: Option<Version>,
}

#[derive(Default)]
pub struct EnvironmentIndex {
    environments: HashMap<EnvironmentKey, Environment>,
    /// Environments with a round under way. They take turns.
    active_rounds: VecDeque<EnvironmentKey>,
    /// Environments to look up, by their place in the queue.
    lookup_queue: BTreeMap<u64, EnvironmentKey>,
    next_place: u64,
    unaudited: Vec<EnvironmentKey>,
    /// The times of changes that a mirror could not store, each until the store has a later one.
    unstored: HashMap<EnvironmentKey, Time>,
    /// Only mirrors make them, so the settings bound how many there are.
    offers: HashMap<EnvironmentKey, Arc<StateOffer>>,
    idle_tallies: IdleTallies,
    epoch: Epoch,
    resyncs: u64,
    node_state: NodeState,
    /// The greatest version so far. An environment that comes back starts above it.
    version: Version,
}

#[derive(Default)]
struct Environment {
    shards: BTreeMap<ShardId, ShardHandle>,
    /// When its first shard came.
    since: Time,
    /// `None` until the store has answered, if only with "no change yet".
    recent: Option<RecentChanges>,
    /// False from a resync until the store is next heard. A store that lost its last writes gives
    /// their sequences out again, so until then a lower one proves nothing.
    trusted: bool,
    tallies: Tallies,
    place_in_queue: Option<u64>,
    rounds: RoundRobin,
}

impl EnvironmentIndex {
    pub fn len(&self) -> usize {
        self.environments.len()
    }

    pub fn watch(&mut self, key: EnvironmentKey, shard: ShardId, handle: ShardHandle) {
        let inbox = handle.inbox.clone();
        inbox.post(ShardMessage::NodeState(self.node_state.clone()));
        if let Some(offer) = self.offers.get(&key) {
            inbox.post(ShardMessage::Offer(key.clone(), Arc::clone(offer)));
        }
        let environment = self.environments.entry(key.clone()).or_insert_with(|| Environment {
            tallies: self.idle_tallies.take(&key),
            since: Time::now(),
            ..Environment::default()
        });
        handle.status.set_counted(environment.version().unwrap_or(self.version));
        environment.shards.insert(shard, handle);
        match environment.recent.clone() {
            Some(recent) => {
                let (tallies, round) = Default::default();
                inbox.post(ShardMessage::Latest { key, recent, tallies, round })
            }
            None => {
                self.queue_lookup(key.clone());
                self.deliver_unstored(key);
            }
        }
    }

    pub fn unwatch(&mut self, key: &EnvironmentKey, shard: ShardId) {
        let Some(environment) = self.environments.get_mut(key) else { return };
        environment.shards.remove(&shard);
        if environment.shards.is_empty() {
            environment.place_in_queue.and_then(|place| self.lookup_queue.remove(&place));
            self.idle_tallies.keep(key, std::mem::take(&mut environment.tallies));
            self.environments.remove(key);
        }
    }

    pub fn set_node_state(&mut self, node_state: NodeState) {
        if node_state != self.node_state {
            self.broadcast(|| ShardMessage::NodeState(node_state.clone()));
            self.node_state = node_state;
        }
    }

    pub fn broadcast(&self, message: impl Fn() -> ShardMessage) {
        let shards = self.environments.values().flat_map(|environment| &environment.shards);
        for handle in shards.collect::<BTreeMap<_, _>>().values() {
            handle.inbox.post(message());
        }
    }

    pub fn resync(&mut self, epoch: Epoch) {
        self.epoch = epoch;
        self.resyncs += 1;
        self.environments.values_mut().for_each(|environment| environment.trusted = false);
        for key in self.keys() {
            self.queue_lookup(key);
        }
    }

    /// As a safety net, compares a few environments with the store, and in time all of them. That
    /// catches faults that nothing else notices, such as an answer from a former leader.
    pub fn audit(&mut self) {
        if self.unaudited.is_empty() {
            self.unaudited = self.keys();
        }
        for key in self.unaudited.split_off(self.unaudited.len().saturating_sub(AUDIT_SAMPLE)) {
            self.queue_lookup(key);
        }
        if self.environments.capacity() > 4 * self.environments.len() {
            self.environments.shrink_to_fit();
            self.unaudited = Vec::new();
        }
    }

    pub fn next_lookup(&mut self) -> Option<Lookup> {
        let (_, key) = self.lookup_queue.pop_first()?;
        let environment = self.environments.get_mut(&key)?;
        environment.place_in_queue = None;
        let version = environment.version();
        Some(Lookup { is_audit: environment.trusted, key, resyncs: self.resyncs, version })
    }

    /// Returns false if the answer is no good, and the lookup is queued again.
    pub fn looked_up<E>(&mut self, lookup: Lookup, answer: Result<Option<Stored>, E>) -> bool {
        let is_trusted = self.environments.get(&lookup.key).is_some_and(|entry| entry.trusted);
        match answer {
            // A resync, or the environment's return, has queued it again.
            _ if lookup.resyncs != self.resyncs || (lookup.is_audit && !is_trusted) => {}
            Ok(Some(stored)) if stored.position.epoch == self.epoch => {
                self.take_answer(lookup, Some(stored))
            }
            Ok(None) => self.take_answer(lookup, None),
            _ => {
                self.queue_lookup(lookup.key);
                return false;
            }
        }
        true
    }

    pub fn changed(&mut self, key: EnvironmentKey, stored: Stored, guard: Option<AckGuard>) {
        // Otherwise it is from a store that is gone, or from one whose resync is on its way.
        if stored.position.epoch == self.epoch {
            self.update(key, Some(stored), guard, true);
        }
    }

    pub fn changed_locally(&mut self, key: EnvironmentKey, time: Time) {
        self.unstored.insert(key.clone(), time);
        self.deliver_unstored(key);
    }

    pub fn offer(&mut self, key: EnvironmentKey, offer: Arc<StateOffer>) {
        self.offers.insert(key.clone(), Arc::clone(&offer));
        let Some(environment) = self.environments.get_mut(&key) else { return };
        if environment.recent.is_none() {
            // A round needs the store's answer, and the store may be down.
            let post = |handle: &ShardHandle| {
                handle.inbox.post(ShardMessage::Offer(key.clone(), Arc::clone(&offer)))
            };
            environment.shards.values().for_each(post);
        } else if environment.rounds.begin(Round::default()) {
            self.active_rounds.push_back(key);
        }
    }

    /// Tells up to `budget` shards, and returns whether any are left. Waking them all at once
    /// would put a small environment's change behind a huge one's in the runtime's queue.
    pub fn notify(&mut self, mut budget: usize) -> bool {
        while budget > 0
            && let Some(key) = self.active_rounds.pop_front()
        {
            let Some(Environment { shards, recent: Some(recent), tallies, rounds, .. }) =
                self.environments.get_mut(&key)
            else {
                continue;
            };
            let Some(round) = rounds.round().cloned() else { continue };
            let mut ahead = shards.range(rounds.cursor..).peekable();
            let offer = self.offers.get(&key);
            while let Some((shard, handle)) = ahead.next_if(|_| budget > 0) {
                if let Some(offer) = offer {
                    handle.inbox.post(ShardMessage::Offer(key.clone(), Arc::clone(offer)));
                }
                handle.inbox.post(ShardMessage::Latest {
                    key: key.clone(),
                    recent: recent.clone(),
                    tallies: tallies.clone(),
                    round: round.clone(),
                });
                rounds.cursor = shard + 1;
                budget -= 1;
            }
            if ahead.peek().is_none() {
                rounds.finish();
            }
            if rounds.round().is_some() {
                self.active_rounds.push_back(key);
            }
        }
        !self.active_rounds.is_empty()
    }

    /// If no change came while the store was asked, its answer counts even if it is an earlier
    /// change: the store has gone back in time.
    fn take_answer(&mut self, lookup: Lookup, stored: Option<Stored>) {
        if let Some(environment) = self.environments.get_mut(&lookup.key)
            && environment.version() == lookup.version
        {
            environment.trusted = false;
        }
        self.update(lookup.key, stored, None, false);
    }

    /// `is_live`: the change came as it happened, and not from a lookup.
    fn update(
        &mut self,
        key: EnvironmentKey,
        stored: Option<Stored>,
        guard: Option<AckGuard>,
        is_live: bool,
    ) {
        let greatest = stored.as_ref().map(|stored| stored.greatest);
        if self.unstored.get(&key).is_some_and(|time| Some(*time) <= greatest) {
            self.unstored.remove(&key);
        }
        let Some(environment) = self.environments.get_mut(&key) else { return };
        let urgent = stored.as_ref().is_some_and(|stored| stored.change.urgent);
        let before = environment.recent.as_ref().map(RecentChanges::position);
        let is_new = environment.apply(stored, self.epoch, self.version);
        if let Some(recent) = &mut environment.recent {
            // An environment's first lookup mostly finds a change from before its clients came.
            if let Some(latest) = recent.latest().filter(|_| is_new)
                && (is_live || before.is_some() || latest.change.accepted_at >= environment.since)
            {
                let follows_gap = before.map_or(!is_live, |before| !latest.follows(before));
                environment.tallies.add(latest, follows_gap, recent.version);
            }
            recent.unstored = self.unstored.get(&key).copied();
            self.version = self.version.max(recent.version);
        }
        // Even a change that is known may still be owed to a client, so its guard goes to the shards.
        if (is_new || guard.is_some()) && environment.rounds.begin(Round { urgent, guard }) {
            self.active_rounds.push_back(key);
        }
    }

    fn deliver_unstored(&mut self, key: EnvironmentKey) {
        let Some((environment, time)) =
            self.environments.get_mut(&key).zip(self.unstored.get(&key))
        else {
            return;
        };
        let mut recent = match &environment.recent {
            Some(old) => {
                RecentChanges::after_gap(old.version, old.position().epoch, old.latest().cloned())
            }
            None => RecentChanges::after_gap(self.version, self.epoch, None),
        };
        recent.unstored = Some(*time);
        self.version = self.version.max(recent.version);
        environment.recent = Some(recent);
        if environment.rounds.begin(Round::default()) {
            self.active_rounds.push_back(key);
        }
    }

    fn queue_lookup(&mut self, key: EnvironmentKey) {
        if let Some(environment) = self.environments.get_mut(&key)
            && environment.place_in_queue.is_none()
        {
            self.next_place += 1;
            environment.place_in_queue = Some(self.next_place);
            self.lookup_queue.insert(self.next_place, key);
        }
    }

    fn keys(&self) -> Vec<EnvironmentKey> {
        self.environments.keys().cloned().collect()
    }
}

impl Environment {
    fn version(&self) -> Option<Version> {
        self.recent.as_ref().map(|recent| recent.version)
    }

    /// Returns whether `stored` is new.
    fn apply(&mut self, stored: Option<Stored>, epoch: Epoch, version: Version) -> bool {
        let Some(recent) = &self.recent else {
            self.trusted = true;
            self.recent = Some(RecentChanges::after_gap(version, epoch, stored));
            return true;
        };
        let Some(mut stored) = stored else {
            self.trusted |= recent.latest().is_none();
            return false;
        };
        let trusted = std::mem::replace(&mut self.trusted, true);
        let mut follows = stored.previous == 0;
        if let Some(latest) = recent.latest() {
            let is_same = stored.id() == latest.id() && stored.change == latest.change;
            if is_same || (trusted && stored.position.sequence < latest.position.sequence) {
                return false;
            }
            // The time on an open stream never goes back, even if the store has forgotten it.
            stored.greatest = stored.greatest.max(latest.greatest);
            follows = trusted && stored.follows(latest.position);
        }
        self.recent = Some(match follows {
            true => recent.then(stored),
            false => RecentChanges::after_gap(recent.version, epoch, Some(stored)),
        });
        true
    }
}
