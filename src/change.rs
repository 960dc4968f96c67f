//! The vocabulary that every other module speaks. No I/O.

mod key;
mod position;
mod time;

pub use key::EnvironmentKey;
pub use position::{Epoch, Position};
pub use time::Time;

/// A publisher's word that an environment's flags changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Change {
    /// When the flags changed, by the publisher's clock.
    pub updated_at: Time,
    /// When a node took the change in, by that node's clock.
    pub accepted_at: Time,
    /// Deliver at once, whatever `FLAGCAST_SPREAD` says.
    pub urgent: bool,
}

/// A change as the store holds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stored {
    pub position: Position,
    pub change: Change,
    /// The greatest `updated_at` of the environment, up to and including this change.
    pub greatest: Time,
}
