//! Which changes an event stands for.

use crate::change::{ChangeId, Position, Stored};

/// What an event has to say.
#[derive(Clone, Copy)]
pub enum EventScope<'a> {
    /// The client has heard of every change before this one.
    Change(&'a Stored),
    /// Anything may have changed, up to this position. `latest` is `None` before the first change.
    Everything { position: Position, latest: Option<&'a Stored> },
}

impl<'a> EventScope<'a> {
    pub fn position(self) -> Position {
        match self {
            Self::Change(stored) => stored.position,
            Self::Everything { position, .. } => position,
        }
    }

    pub fn id(self) -> ChangeId {
        self.latest().map_or(self.position().unstamped_id(), Stored::id)
    }

    pub fn latest(self) -> Option<&'a Stored> {
        match self {
            Self::Change(stored) => Some(stored),
            Self::Everything { latest, .. } => latest,
        }
    }
}
