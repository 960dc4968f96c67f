//! What the store tells the hub, and what the hub tells the store.

use std::hash::Hash;

use super::ack_guard::AckGuard;
use crate::change::{EnvironmentKey, Epoch, Position, Stored};

/// A store's side of the promise: every change comes as `Change`, or is followed by `Resync`.
pub enum StoreEvent {
    /// Changes may have been missed, so look every environment up. It is always the first event.
    Resync(Epoch),
    /// It may come twice, and a later change may come before it.
    Change { key: EnvironmentKey, stored: Stored, guard: Option<AckGuard> },
}

/// Names one stream for as long as the node runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClientId(pub u64);

/// An entry in a client's delivery record.
#[derive(Debug, PartialEq)]
pub enum DeliveryEvent {
    /// The client's first event, which needs no acknowledgement, stands at `after`.
    Opened {
        client: ClientId,
        key: EnvironmentKey,
        after: Position,
    },
    /// The operating system took all bytes of an event that covers everything up to `through`.
    /// Nothing else leads to an acknowledgement on a client's consumer.
    Written {
        client: ClientId,
        through: Position,
    },
    Closed {
        client: ClientId,
    },
}
