//! What the subscribers of one environment have in common.

use crate::{
    change::{EnvironmentKey, Position, Stored, Time},
    flag_system::{Dialect, EventScope, Frame},
    hub::{
        clock::Millis,
        pending_writes::PendingWrites,
        recent_changes::{RecentChanges, Version},
        report::SubscriberCount,
    },
};

pub struct Topic {
    pub key: EnvironmentKey,
    /// `None` until the hub has said what the latest change is, or that there is none.
    pub recent: Option<RecentChanges>,
    pub changed_at: Millis,
    pub pending: PendingWrites,
    pub subscriber_count: SubscriberCount,
    /// The last event of each dialect in use. Most subscribers want the same one.
    encoded: Vec<Event>,
}

pub struct Event {
    dialect: Dialect,
    is_one_change: bool,
    /// Where a subscriber stands after it.
    pub version: Version,
    pub through: Position,
    pub accepted_at: Option<Time>,
    pub frame: Frame,
}

impl Topic {
    pub fn new(key: EnvironmentKey) -> Self {
        let (pending, subscriber_count, encoded) = Default::default();
        Self { key, recent: None, changed_at: 0, pending, subscriber_count, encoded }
    }

    /// Returns whether it is new.
    pub fn update(&mut self, recent: RecentChanges, subscribers: usize) -> bool {
        let steps = match &self.recent {
            None => 1,
            Some(old) if recent.version <= old.version => return false,
            Some(old) if (recent.latest(), recent.unstored) == (old.latest(), old.unstored) => 0,
            Some(old) => recent.version - old.version,
        };
        self.recent = Some(recent);
        if steps > 0 {
            self.pending.advance(steps, subscribers);
        }
        steps > 0
    }

    /// A topic counts versions from its own first. This converts one of [`RecentChanges`]'s.
    pub fn local_version(&self, version: Version) -> Version {
        let newest = self.recent.as_ref().map_or(0, |recent| recent.version);
        self.pending.version().saturating_sub(newest.saturating_sub(version))
    }

    pub fn change_at(&self, local_version: Version) -> Option<&Stored> {
        self.recent.as_ref()?.next_for(self.pending.version() - local_version + 1)
    }

    /// The event for a subscriber that has every change up to `sent`, or that is new.
    pub fn event(&mut self, dialect: Dialect, sent: Option<Version>) -> Option<&Event> {
        let (recent, newest) = (self.recent.as_ref()?, self.pending.version());
        let next = (sent.filter(|_| dialect.names_flags()))
            .and_then(|sent| Some((sent + 1, EventScope::Change(recent.next_for(newest - sent)?))));
        let (version, subject) = next.unwrap_or_else(|| (newest, recent.everything()));
        let is_one_change = next.is_some();

        let is_wanted = |event: &Event| {
            (event.dialect, event.version, event.is_one_change) == (dialect, version, is_one_change)
        };
        if !self.encoded.iter().any(is_wanted) {
            self.encoded.retain(|event| event.dialect != dialect);
            self.encoded.reserve_exact(1);
            self.encoded.push(Event {
                dialect,
                is_one_change,
                version,
                through: subject.position(),
                accepted_at: subject.latest().map(|stored| stored.change.accepted_at),
                frame: dialect.event(&self.key, subject),
            });
        }
        self.encoded.iter().find(|event| is_wanted(event))
    }
}
