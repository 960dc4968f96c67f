//! The latest change of each environment that has a stream, and the stations to tell. No I/O.
//!
//! An environment without a stream has no entry, so made-up keys leave nothing behind.

use std::collections::{BTreeMap, HashMap, VecDeque};

use super::{
    laps::{Duty, Laps},
    lifetime::Outlook,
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
    /// `latest` may be what the station already has, and is `None` before the first change.
    Latest {
        key: EnvironmentKey,
        latest: Option<Stored>,
        duty: Duty,
    },
    Outlook(Outlook),
}

/// A question for the store. Hand it back with the answer.
pub struct Lookup {
    pub key: EnvironmentKey,
    resyncs: u64,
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
}

#[derive(Default)]
struct Environment {
    stations: BTreeMap<StationId, Mailbox<Notice>>,
    /// Whether the store has answered at all, if only with "no change yet".
    known: bool,
    latest: Option<Stored>,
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

    pub fn watch(&mut self, key: EnvironmentKey, station: StationId, inbox: Mailbox<Notice>) {
        inbox.post(Notice::Outlook(self.outlook.clone()));
        let environment = self.environments.entry(key.clone()).or_default();
        environment.stations.insert(station, inbox.clone());
        if environment.known {
            inbox.post(Notice::Latest { key, latest: environment.latest, duty: Duty::default() });
        } else {
            self.doubt(key);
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
        if outlook == self.outlook {
            return;
        }
        let stations = self.environments.values().flat_map(|environment| &environment.stations);
        for inbox in stations.collect::<BTreeMap<_, _>>().values() {
            inbox.post(Notice::Outlook(outlook.clone()));
        }
        self.outlook = outlook;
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
        self.environments.get_mut(&key)?.place_in_queue = None;
        Some(Lookup { key, resyncs: self.resyncs })
    }

    /// Returns false if the answer is no good, and the lookup is queued again.
    pub fn looked_up<E>(&mut self, lookup: Lookup, answer: Result<Option<Stored>, E>) -> bool {
        match answer {
            // The resync has queued it again.
            _ if lookup.resyncs != self.resyncs => {}
            Ok(Some(stored)) if stored.position.epoch == self.epoch => {
                self.learn(lookup.key, Some(stored), None)
            }
            Ok(None) => self.learn(lookup.key, None, None),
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
            let Some(Environment { stations, latest, laps, .. }) = self.environments.get_mut(&key)
            else {
                continue;
            };
            let Some(duty) = laps.duty().cloned() else { continue };
            let mut ahead = stations.range(laps.cursor..).peekable();
            while let Some((station, inbox)) = ahead.next_if(|_| budget > 0) {
                inbox.post(Notice::Latest {
                    key: key.clone(),
                    latest: *latest,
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

    fn learn(&mut self, key: EnvironmentKey, stored: Option<Stored>, hold: Option<Hold>) {
        let Some(environment) = self.environments.get_mut(&key) else { return };
        let is_first = !std::mem::replace(&mut environment.known, true);
        let urgent = stored.is_some_and(|stored| stored.change.urgent);
        let is_new = stored.is_some_and(|stored| environment.adopt(stored));
        // Even a change that is known may still be owed to a client, so its hold goes round.
        if (is_first || is_new || hold.is_some()) && environment.laps.begin(Duty { urgent, hold }) {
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
    /// Returns whether `stored` is news.
    fn adopt(&mut self, mut stored: Stored) -> bool {
        let trusted = std::mem::replace(&mut self.trusted, true);
        if let Some(latest) = &self.latest {
            let is_same = stored.position == latest.position && stored.change == latest.change;
            if is_same || (trusted && stored.position.sequence <= latest.position.sequence) {
                return false;
            }
            // The time on an open stream never goes back, even if the store has forgotten it.
            stored.greatest = stored.greatest.max(latest.greatest);
        }
        self.latest = Some(stored);
        true
    }
}

#[cfg(test)]
mod tests {
    use std::task::{Context, Waker};

    use super::*;
    use crate::change::{Change, Position, Time};

    struct Watched {
        directory: Directory,
        key: EnvironmentKey,
        inbox: Mailbox<Notice>,
    }

    fn stored(epoch: u64, sequence: u64, time: u64) -> Stored {
        let time = Time::from_micros(time);
        let change = Change { updated_at: time, accepted_at: time, urgent: false };
        Stored { position: Position { epoch: Epoch(epoch), sequence }, change, greatest: time }
    }

    impl Watched {
        fn at(first: Stored) -> Self {
            let key = EnvironmentKey::new("a").unwrap();
            let mut watched =
                Self { directory: Directory::default(), key, inbox: Mailbox::default() };
            watched.directory.resync(first.position.epoch);
            watched.directory.watch(watched.key.clone(), 0, watched.inbox.clone());
            watched.answer(Some(first));
            assert_eq!(watched.told(), Some(first));
            watched
        }

        fn answer(&mut self, latest: Option<Stored>) {
            let lookup = self.directory.next_lookup().unwrap();
            assert!(self.directory.looked_up::<()>(lookup, Ok(latest)));
        }

        fn hears(&mut self, stored: Stored) -> Option<Stored> {
            self.directory.changed(self.key.clone(), stored, None);
            self.told()
        }

        fn told(&mut self) -> Option<Stored> {
            self.directory.notify(100);
            match self.inbox.take(&Context::from_waker(Waker::noop())).pop()? {
                Notice::Latest { latest, .. } => latest,
                Notice::Outlook(_) => None,
            }
        }
    }

    #[test]
    fn an_earlier_change_and_one_from_another_epoch_are_no_news() {
        let mut watched = Watched::at(stored(1, 10, 100));
        assert_eq!(watched.hears(stored(1, 9, 90)), None);
        assert_eq!(watched.hears(stored(7, 11, 110)), None);
        assert_eq!(watched.hears(stored(1, 11, 110)), Some(stored(1, 11, 110)));
    }

    #[test]
    fn after_a_resync_a_sequence_that_is_given_out_again_is_news() {
        let mut watched = Watched::at(stored(1, 10, 100));
        watched.directory.resync(Epoch(1));
        watched.answer(None);
        assert_eq!(watched.hears(stored(1, 4, 200)), Some(stored(1, 4, 200)));
    }

    #[test]
    fn an_answer_from_before_a_resync_is_ignored() {
        let mut watched = Watched::at(stored(1, 10, 100));
        watched.directory.audit();
        let early = watched.directory.next_lookup().unwrap();
        watched.directory.resync(Epoch(1));
        watched.directory.looked_up::<()>(early, Ok(Some(stored(1, 10, 100))));
        watched.answer(Some(stored(1, 4, 200)));
        assert_eq!(watched.told(), Some(stored(1, 4, 200)));
    }

    #[test]
    fn the_audit_finds_a_change_that_nothing_announced() {
        let mut watched = Watched::at(stored(1, 10, 100));
        watched.directory.audit();
        watched.answer(Some(stored(1, 11, 110)));
        assert_eq!(watched.told(), Some(stored(1, 11, 110)));
    }

    #[test]
    fn the_last_station_takes_everything_with_it() {
        let mut watched = Watched::at(stored(1, 10, 100));
        watched.directory.resync(Epoch(1));
        watched.directory.unwatch(&watched.key, 0);
        assert_eq!((watched.directory.len(), watched.directory.unsure.len()), (0, 0));
    }
}
