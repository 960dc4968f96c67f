//! The last changes of each environment that has a stream, and the stations to tell. No I/O.
//!
//! An environment without a stream has no entry, so made-up keys leave nothing behind.

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, HashMap, VecDeque};

use super::{
    Headcount,
    laps::{Duty, Laps},
    lifetime::Outlook,
    recent::{Recent, Version},
};
use crate::{
    change::{EnvironmentKey, Epoch, Stored},
    mailbox::Mailbox,
    store::Hold,
};

/// How many environments [`Directory::audit`] checks at a time.
const AUDIT_SAMPLE: usize = 16;

pub type StationId = u64;

pub enum Notice {
    /// It may be what the station already has.
    Latest {
        key: EnvironmentKey,
        recent: Recent,
        duty: Duty,
    },
    Outlook(Outlook),
    AccessChanged,
}

/// A station, as one environment knows it.
pub struct Watcher {
    pub inbox: Mailbox<Notice>,
    pub headcount: Headcount,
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
pub struct Directory {
    environments: HashMap<EnvironmentKey, Environment>,
    /// Environments with a lap under way. They take turns.
    lapping: VecDeque<EnvironmentKey>,
    /// Environments to look up, by their place in the queue.
    unsure: BTreeMap<u64, EnvironmentKey>,
    next_place: u64,
    unaudited: Vec<EnvironmentKey>,
    epoch: Epoch,
    resyncs: u64,
    outlook: Outlook,
    /// The greatest version so far. An environment that comes back starts above it.
    version: Version,
}

#[derive(Default)]
struct Environment {
    stations: BTreeMap<StationId, Watcher>,
    /// `None` until the store has answered, if only with "no change yet".
    recent: Option<Recent>,
    /// False from a resync until the store is next heard. A store that lost its last writes gives
    /// their sequences out again, so until then a lower one proves nothing.
    trusted: bool,
    place_in_queue: Option<u64>,
    laps: Laps,
}

impl Directory {
    pub fn len(&self) -> usize {
        self.environments.len()
    }

    pub fn headcounts(&self) -> Vec<(EnvironmentKey, usize)> {
        let count = |environment: &Environment| {
            environment.stations.values().map(|watcher| watcher.headcount.get()).sum()
        };
        self.environments.iter().map(|(key, entry)| (key.clone(), count(entry))).collect()
    }

    pub fn watch(&mut self, key: EnvironmentKey, station: StationId, watcher: Watcher) {
        let inbox = watcher.inbox.clone();
        inbox.post(Notice::Outlook(self.outlook.clone()));
        let environment = self.environments.entry(key.clone()).or_default();
        environment.stations.insert(station, watcher);
        match environment.recent.clone() {
            Some(recent) => inbox.post(Notice::Latest { key, recent, duty: Duty::default() }),
            None => self.doubt(key),
        }
    }

    pub fn unwatch(&mut self, key: &EnvironmentKey, station: StationId) {
        let Some(environment) = self.environments.get_mut(key) else { return };
        environment.stations.remove(&station);
        if environment.stations.is_empty() {
            environment.place_in_queue.and_then(|place| self.unsure.remove(&place));
            self.environments.remove(key);
        }
    }

    pub fn set_outlook(&mut self, outlook: Outlook) {
        if outlook != self.outlook {
            self.tell_all(|| Notice::Outlook(outlook.clone()));
            self.outlook = outlook;
        }
    }

    pub fn tell_all(&self, notice: impl Fn() -> Notice) {
        let stations = self.environments.values().flat_map(|environment| &environment.stations);
        for watcher in stations.collect::<BTreeMap<_, _>>().values() {
            watcher.inbox.post(notice());
        }
    }

    pub fn resync(&mut self, epoch: Epoch) {
        self.epoch = epoch;
        self.resyncs += 1;
        self.environments.values_mut().for_each(|environment| environment.trusted = false);
        for key in self.keys() {
            self.doubt(key);
        }
    }

    /// Checks a few environments for no reason, and in time all of them. This is the net under
    /// faults that nothing else notices, such as an answer from a leader that was already deposed.
    pub fn audit(&mut self) {
        if self.unaudited.is_empty() {
            self.unaudited = self.keys();
        }
        for key in self.unaudited.split_off(self.unaudited.len().saturating_sub(AUDIT_SAMPLE)) {
            self.doubt(key);
        }
        if self.environments.capacity() > 4 * self.environments.len() {
            self.environments.shrink_to_fit();
            self.unaudited = Vec::new();
        }
    }

    pub fn next_lookup(&mut self) -> Option<Lookup> {
        let (_, key) = self.unsure.pop_first()?;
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
                self.doubt(lookup.key);
                return false;
            }
        }
        true
    }

    pub fn changed(&mut self, key: EnvironmentKey, stored: Stored, hold: Option<Hold>) {
        // Otherwise it is from a store that is gone, or from one whose resync is on its way.
        if stored.position.epoch == self.epoch {
            self.learn(key, Some(stored), hold);
        }
    }

    /// Tells up to `budget` stations, and returns whether any are left. Waking them all at once
    /// would put a small environment's change behind a huge one's in the runtime's queue.
    pub fn notify(&mut self, mut budget: usize) -> bool {
        while budget > 0
            && let Some(key) = self.lapping.pop_front()
        {
            let Some(Environment { stations, recent: Some(recent), laps, .. }) =
                self.environments.get_mut(&key)
            else {
                continue;
            };
            let Some(duty) = laps.duty().cloned() else { continue };
            let mut ahead = stations.range(laps.cursor..).peekable();
            while let Some((station, watcher)) = ahead.next_if(|_| budget > 0) {
                watcher.inbox.post(Notice::Latest {
                    key: key.clone(),
                    recent: recent.clone(),
                    duty: duty.clone(),
                });
                laps.cursor = station + 1;
                budget -= 1;
            }
            if ahead.peek().is_none() {
                laps.finish();
            }
            if laps.duty().is_some() {
                self.lapping.push_back(key);
            }
        }
        !self.lapping.is_empty()
    }

    /// If no change came while the store was asked, its answer counts even if it is an earlier
    /// change: the store has gone back in time.
    fn take_answer(&mut self, lookup: Lookup, stored: Option<Stored>) {
        if let Some(environment) = self.environments.get_mut(&lookup.key)
            && environment.version() == lookup.version
        {
            environment.trusted = false;
        }
        self.learn(lookup.key, stored, None);
    }

    fn learn(&mut self, key: EnvironmentKey, stored: Option<Stored>, hold: Option<Hold>) {
        let Some(environment) = self.environments.get_mut(&key) else { return };
        let urgent = stored.as_ref().is_some_and(|stored| stored.change.urgent);
        let is_new = environment.adopt(stored, self.epoch, self.version);
        self.version = self.version.max(environment.recent.as_ref().map_or(0, |it| it.version));
        // Even a change that is known may still be owed to a client, so its hold goes round.
        if (is_new || hold.is_some()) && environment.laps.begin(Duty { urgent, hold }) {
            self.lapping.push_back(key);
        }
    }

    fn doubt(&mut self, key: EnvironmentKey) {
        if let Some(environment) = self.environments.get_mut(&key)
            && environment.place_in_queue.is_none()
        {
            self.next_place += 1;
            environment.place_in_queue = Some(self.next_place);
            self.unsure.insert(self.next_place, key);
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

    /// Returns whether `stored` is news.
    fn adopt(&mut self, stored: Option<Stored>, epoch: Epoch, version: Version) -> bool {
        let Some(recent) = &self.recent else {
            self.trusted = true;
            self.recent = Some(Recent::after_gap(version, epoch, stored));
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
            false => Recent::after_gap(recent.version, epoch, Some(stored)),
        });
        true
    }
}
