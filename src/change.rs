//! The types that all other modules share: a change, its time, its id and its environment. No I/O.

mod details;
mod id;
mod key;
mod position;
mod time;

use std::sync::Arc;

pub use details::Details;
pub use id::ChangeId;
pub use key::EnvironmentKey;
pub use position::{Epoch, Position};
pub use time::Time;

/// An announcement that an environment's flags changed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Change {
    /// When the flags changed, by the publisher's clock.
    pub updated_at: Time,
    /// When a node took the change in, by that node's clock.
    pub accepted_at: Time,
    /// Deliver at once, whatever `FLAGCAST_SPREAD` says.
    pub urgent: bool,
    /// Nothing was edited. A mirror has clients refetch, since some may have got a wrong answer.
    pub is_repeat: bool,
    pub details: Arc<Details>,
}

impl Change {
    /// One that says only when.
    pub fn environment_wide(updated_at: Time, accepted_at: Time) -> Self {
        let details = Details::default().shared();
        Self { updated_at, accepted_at, urgent: false, is_repeat: false, details }
    }
}

/// A change as the store holds it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stored {
    pub position: Position,
    /// See [`ChangeId`].
    pub stamp: u64,
    /// The sequence of the environment's change before this one; 0 if there is none.
    pub previous: u64,
    pub change: Change,
    /// The greatest `updated_at` of the environment, up to and including this change.
    pub greatest: Time,
}

impl Stored {
    pub fn id(&self) -> ChangeId {
        ChangeId { stamp: self.stamp, sequence: self.position.sequence }
    }

    /// Whether no change lies between `position` and this one.
    pub fn follows(&self, position: Position) -> bool {
        position == Position { sequence: self.previous, ..self.position }
    }

    /// The second change of an environment has sequence 2 and time 2, and so on.
    #[cfg(test)]
    pub fn example(epoch: u64, sequence: u64) -> Self {
        let time = Time::from_micros(sequence);
        Self {
            position: Position { epoch: Epoch(epoch), sequence },
            stamp: epoch,
            previous: sequence - 1,
            change: Change::environment_wide(time, time),
            greatest: time,
        }
    }
}
