//! An environment's last changes, as far back as none is missing.

use std::sync::Arc;

use crate::{
    change::{ChangeId, Epoch, Position, Stored, Time},
    flag_system::EventScope,
};

/// A client that is further behind gets one event for everything.
const MAX_KEPT: usize = 64;

/// Grows by one with each change, and by more across a gap. It means something on this node only.
pub type Version = u64;

#[derive(Clone)]
pub struct RecentChanges {
    pub version: Version,
    epoch: Epoch,
    changes: Arc<[Stored]>,
    /// The time of a later change that only this node knows of.
    pub unstored: Option<Time>,
}

impl RecentChanges {
    /// Whoever stands at `version` or before has missed changes that are not known.
    pub fn after_gap(version: Version, epoch: Epoch, latest: Option<Stored>) -> Self {
        Self { version: version + 2, epoch, changes: latest.into_iter().collect(), unstored: None }
    }

    pub fn then(&self, next: Stored) -> Self {
        let kept = &self.changes[self.changes.len().saturating_sub(MAX_KEPT - 1)..];
        let (version, epoch) = (self.version + 1, next.position.epoch);
        Self {
            version,
            epoch,
            changes: kept.iter().cloned().chain([next]).collect(),
            unstored: None,
        }
    }

    pub fn latest(&self) -> Option<&Stored> {
        self.changes.last()
    }

    /// Whether it has this change or a later one. After a restore, a greater sequence alone proves
    /// nothing.
    pub fn includes(&self, id: ChangeId) -> bool {
        self.changes
            .iter()
            .map(Stored::id)
            .any(|known| known == id || (known.sequence > id.sequence && known.stamp >= id.stamp))
    }

    /// Its sequence is 0 before the first change.
    pub fn position(&self) -> Position {
        self.latest().map_or(Position { epoch: self.epoch, sequence: 0 }, |latest| latest.position)
    }

    /// The change for a client that is `behind` versions back, if that one is known.
    pub fn next_for(&self, behind: u64) -> Option<&Stored> {
        self.changes.get(self.changes.len().checked_sub(behind.try_into().ok()?)?)
    }

    pub fn everything(&self) -> EventScope<'_> {
        let position = self.position();
        match self.unstored {
            Some(time) => EventScope::Unstored { position, time },
            None => EventScope::Everything { position, latest: self.latest() },
        }
    }
}
