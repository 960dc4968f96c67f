//! What a client asked for.

use crate::{
    access::KeyId,
    change::{ChangeId, EnvironmentKey},
    flag_system::{Dialect, Heartbeat, StreamRules},
};

pub struct Subscription {
    pub key: EnvironmentKey,
    /// From `Last-Event-ID`.
    pub resume: Option<ChangeId>,
    pub heartbeat: Heartbeat,
    pub payload: Payload,
    /// `None` on an open route.
    pub client_key: Option<KeyId>,
}

/// What a subscriber is written when its environment changes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Payload {
    /// An event, which is encoded once for all subscribers of this dialect.
    Events(Dialect),
    /// Bytes that its writer computes for it alone, which may take a request to the flag API.
    Computed,
    /// The environment's state, whole or as a delta, from an offer with this ticket or a later one.
    State { ticket: u32 },
}

impl Payload {
    pub(super) fn rules(self) -> StreamRules {
        if let Self::Events(dialect) = self { dialect.rules() } else { StreamRules::default() }
    }
}
