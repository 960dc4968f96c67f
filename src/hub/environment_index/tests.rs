use std::task::{Context, Waker};

use super::*;
use crate::change::{ChangeId, Time};

struct Watched {
    index: EnvironmentIndex,
    key: EnvironmentKey,
    inbox: Mailbox<ShardMessage>,
    recent: Option<RecentChanges>,
}

fn stored(sequence: u64) -> Stored {
    Stored::example(1, sequence)
}

/// A change that got a sequence which the store had given out before.
fn reissued(sequence: u64) -> Stored {
    let mut stored = stored(sequence);
    stored.greatest = Time::from_micros(1000);
    stored.change.updated_at = stored.greatest;
    stored
}

impl Watched {
    fn at(first: Stored) -> Self {
        let (index, inbox, recent) = Default::default();
        let mut watched = Self { index, key: EnvironmentKey::new("a").unwrap(), inbox, recent };
        watched.index.resync(first.position.epoch);
        watched.watch();
        watched.answer(Some(first.clone()));
        assert_eq!(watched.told(), Some(first));
        watched
    }

    fn watch(&mut self) {
        let handle = ShardHandle { inbox: self.inbox.clone(), status: GroupStatus::default() };
        self.index.watch(self.key.clone(), 0, handle);
    }

    fn answer(&mut self, latest: Option<Stored>) {
        let lookup = self.index.next_lookup().unwrap();
        assert!(self.index.looked_up::<()>(lookup, Ok(latest)));
    }

    fn hears(&mut self, stored: Stored) -> Option<Stored> {
        self.index.changed(self.key.clone(), stored, None);
        self.told()
    }

    /// Whether a client that was up to date could be told of this change by its name.
    fn can_name(&mut self, stored: Stored) -> bool {
        let before = self.recent.as_ref().unwrap().version;
        self.hears(stored).unwrap();
        let recent = self.recent.as_ref().unwrap();
        recent.next_for(recent.version - before).is_some()
    }

    fn told(&mut self) -> Option<Stored> {
        self.index.notify(100);
        match self.inbox.take(&Context::from_waker(Waker::noop())).pop()? {
            ShardMessage::Latest { recent, .. } => self.recent.insert(recent).latest().cloned(),
            _ => None,
        }
    }
}

#[test]
fn an_earlier_change_and_one_from_another_epoch_are_no_news() {
    let mut watched = Watched::at(stored(10));
    assert_eq!(watched.hears(stored(9)), None);
    assert_eq!(watched.hears(Stored::example(7, 11)), None);
    assert_eq!(watched.hears(stored(11)), Some(stored(11)));
}

#[test]
fn a_change_is_named_only_if_none_can_be_missing_before_it() {
    let mut watched = Watched::at(stored(10));
    assert!(watched.can_name(stored(11)));
    assert!(!watched.can_name(stored(13)));
    assert!(watched.can_name(stored(14)));
    // The store may have lost 14, and given its sequence to another change.
    watched.index.resync(Epoch(1));
    assert!(!watched.can_name(stored(15)));
}

#[test]
fn after_a_resync_a_sequence_that_is_given_out_again_is_news() {
    let mut watched = Watched::at(stored(10));
    watched.index.resync(Epoch(1));
    watched.answer(None);
    assert_eq!(watched.hears(reissued(4)), Some(reissued(4)));
}

#[test]
fn an_answer_from_before_a_resync_is_ignored() {
    let mut watched = Watched::at(stored(10));
    watched.index.audit();
    let early = watched.index.next_lookup().unwrap();
    watched.index.resync(Epoch(1));
    watched.index.looked_up::<()>(early, Ok(Some(stored(10))));
    watched.answer(Some(reissued(4)));
    assert_eq!(watched.told(), Some(reissued(4)));
}

#[test]
fn an_audit_from_before_an_environment_came_back_is_ignored() {
    let mut watched = Watched::at(stored(10));
    watched.index.audit();
    let early = watched.index.next_lookup().unwrap();
    watched.index.unwatch(&watched.key, 0);
    watched.watch();
    watched.index.looked_up::<()>(early, Ok(Some(stored(10))));
    assert_eq!(watched.told(), None);
}

#[test]
fn the_audit_finds_a_change_that_nothing_announced() {
    let mut watched = Watched::at(stored(10));
    watched.index.audit();
    watched.answer(Some(stored(11)));
    assert_eq!(watched.told(), Some(stored(11)));
}

#[test]
fn the_audit_finds_that_the_store_went_back_but_never_undoes_a_change_that_overtook_it() {
    let mut watched = Watched::at(stored(10));
    watched.index.audit();
    let overtaken = watched.index.next_lookup().unwrap();
    watched.hears(stored(11));
    watched.index.looked_up::<()>(overtaken, Ok(Some(stored(10))));
    assert_eq!(watched.told(), None);

    watched.index.audit();
    watched.answer(Some(reissued(4)));
    assert_eq!(watched.told(), Some(reissued(4)));
}

#[test]
fn another_change_with_the_latest_sequence_is_news_without_a_resync() {
    assert_eq!(Watched::at(stored(10)).hears(reissued(10)), Some(reissued(10)));
}

#[test]
fn the_last_shard_takes_everything_with_it() {
    let mut watched = Watched::at(stored(10));
    watched.index.resync(Epoch(1));
    watched.index.unwatch(&watched.key, 0);
    assert_eq!((watched.index.len(), watched.index.lookup_queue.len()), (0, 0));
}

#[test]
fn clients_wait_until_their_shard_has_counted_them_and_so_do_those_of_a_node_that_has_not_heard() {
    let mut watched = Watched::at(stored(1));
    let status = GroupStatus::default();
    status.set_subscribers(3);
    let handle = ShardHandle { inbox: Mailbox::default(), status: status.clone() };
    watched.index.watch(watched.key.clone(), 1, handle);
    let waiting = |watched: &Watched, sequence| {
        watched.index.reach(&watched.key, &[stored(sequence).id()])[0].waiting
    };
    assert_eq!([1, 2].map(|sequence| waiting(&watched, sequence)), [0, 3]);

    // The node misses change 2, so 3 stands for it.
    watched.hears(stored(3));
    assert_eq!([2, 3].map(|sequence| waiting(&watched, sequence)), [3, 3]);
    // However many follow, the first is not taken for done.
    (4..100).for_each(|sequence| drop(watched.hears(stored(sequence))));
    assert_eq!(waiting(&watched, 3), 3);
    status.set_counted(watched.recent.as_ref().unwrap().version);
    assert_eq!([3, 99, 100].map(|sequence| waiting(&watched, sequence)), [0, 0, 3]);

    let after_a_restore = ChangeId { stamp: 2, sequence: 50 };
    assert_eq!(watched.index.reach(&watched.key, &[after_a_restore])[0].waiting, 3);
}

#[test]
fn a_first_lookup_owes_its_change_only_to_clients_that_came_before_it() {
    for (accepted_at, waiting) in [(Time::from_micros(1), 0), (Time::from_micros(u64::MAX >> 8), 3)]
    {
        let (mut index, key) = (EnvironmentIndex::default(), EnvironmentKey::new("a").unwrap());
        let (mut found, status) = (stored(5), GroupStatus::default());
        found.change.accepted_at = accepted_at;
        status.set_subscribers(3);
        index.resync(found.position.epoch);
        index.watch(key.clone(), 0, ShardHandle { inbox: Mailbox::default(), status });
        let lookup = index.next_lookup().unwrap();
        index.looked_up::<()>(lookup, Ok(Some(found.clone())));
        assert_eq!(index.reach(&key, &[found.id()])[0].waiting, waiting);
    }
}
