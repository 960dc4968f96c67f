//! What the subscribers of one environment have in common.

use std::sync::Arc;

use super::owed::OwedChanges;
use crate::{
    change::{EnvironmentKey, Position, Stored, Time},
    flag_system::{Dialect, EventScope, Frame},
    hub::{
        clock::Millis,
        pending_writes::PendingWrites,
        reach::Tallies,
        recent_changes::{RecentChanges, Version},
        report::GroupStatus,
        state_offer::{Offered, StateOffer},
    },
};

pub struct Topic {
    pub key: EnvironmentKey,
    /// `None` until the hub has said what the latest change is, or that there is none.
    pub recent: Option<RecentChanges>,
    pub offer: Option<Arc<StateOffer>>,
    pub changed_at: Millis,
    pub pending: PendingWrites,
    pub owed: OwedChanges,
    pub status: GroupStatus,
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
        let (pending, owed, status, encoded) = Default::default();
        Self { key, recent: None, offer: None, changed_at: 0, pending, owed, status, encoded }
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

    /// Adds the subscribers to the tally of each change that came since the last call.
    pub fn count_owed(&mut self, tallies: &Tallies, subscribers: usize) {
        for tally in tallies.after(self.status.counted()) {
            // A topic's first version stands for every change up to it.
            self.owed.add(tally, self.local_version(tally.version).max(1), subscribers);
        }
        self.status.set_counted(self.recent.as_ref().map_or(0, |recent| recent.version));
    }

    /// A topic counts versions from its own first. This converts one of [`RecentChanges`]'s.
    pub fn local_version(&self, version: Version) -> Version {
        let newest = self.recent.as_ref().map_or(0, |recent| recent.version);
        self.pending.version().saturating_sub(newest.saturating_sub(version))
    }

    pub fn change_at(&self, local_version: Version) -> Option<&Stored> {
        self.recent.as_ref()?.next_for(self.pending.version() - local_version + 1)
    }

    /// The last version whose change is in the offered state.
    pub fn version_in_offer(&self) -> Version {
        let (Some(recent), Some(Offered::State(state))) =
            (&self.recent, self.offer.as_ref().map(|it| &it.content))
        else {
            return 0;
        };
        let newest = self.pending.version();
        if recent.everything().greatest() <= Some(state.covers) {
            return newest;
        }
        let mut earlier =
            (1..newest).rev().map_while(|version| Some((version, self.change_at(version)?)));
        earlier
            .find(|(_, stored)| stored.greatest <= state.covers)
            .map_or(0, |(version, _)| version)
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
