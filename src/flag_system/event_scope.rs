//! Which changes an event stands for.

use crate::change::{ChangeId, Position, Stored, Time};

/// What an event has to say.
#[derive(Clone, Copy)]
pub enum EventScope<'a> {
    /// The client has heard of every change before this one.
    Change(&'a Stored),
    /// Anything may have changed, up to this position. `latest` is `None` before the first change.
    Everything { position: Position, latest: Option<&'a Stored> },
    /// The same, and then a change at `time` that this node could not store.
    Unstored { position: Position, time: Time },
}

impl<'a> EventScope<'a> {
    pub fn position(self) -> Position {
        match self {
            Self::Change(stored) => stored.position,
            Self::Everything { position, .. } | Self::Unstored { position, .. } => position,
        }
    }

    pub fn id(self) -> Option<ChangeId> {
        match self {
            Self::Unstored { .. } => None,
            _ => Some(self.latest().map_or(self.position().unstamped_id(), Stored::id)),
        }
    }

    pub fn latest(self) -> Option<&'a Stored> {
        match self {
            Self::Change(stored) => Some(stored),
            Self::Everything { latest, .. } => latest,
            Self::Unstored { .. } => None,
        }
    }

    /// The environment's greatest time. `None` before the first change.
    pub fn greatest(self) -> Option<Time> {
        match self {
            Self::Unstored { time, .. } => Some(time),
            _ => self.latest().map(|stored| stored.greatest),
        }
    }
}
