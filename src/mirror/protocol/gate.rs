//! Whether a node may answer a request from its copy yet.
//!
//! A node trusts its copy for a read lease after it read the catalog, and whoever announces waits that
//! long for a node that is silent. So a client that has heard of a change gets it from every node. A
//! new copy is held back until its announcement, so that nobody gets it here and the old one there.

use std::sync::Arc;

use tokio::time::Instant;

use super::timings::CHECK_TIMEOUT;
use crate::{change::Time, flag_system::Document};

/// All that a mirror's handlers get from the protocol.
pub struct Shown<'a> {
    pub document: Option<&'a Arc<Document>>,
    /// The time that answers carry.
    pub time: Time,
    /// The time and the stamp of the copy's announcement.
    pub found_at: Time,
    pub stamp: u64,
    /// The greatest `updated_at` that the flag API has shown.
    pub upstream_time: Time,
    pub gate: Gate,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Gate {
    /// The node is starting, or waits for the flag API to confirm the copy.
    #[default]
    Closed,
    /// The copy was the stored one at `read_at`.
    Shared {
        read_at: Instant,
        /// `None` if a later copy is stored, or nobody would wait for this node.
        leased_until: Option<Instant>,
        /// The copy waits for its announcement.
        is_held: bool,
    },
    /// The client may have heard of a change from another node, and only the flag API can tell.
    Alone {
        since: Instant,
        /// When the last fetch began that gave the copy's content.
        fetched_at: Option<Instant>,
        is_failing: bool,
    },
}

impl Gate {
    /// `has_later_event`: the node has heard of a time that its answers don't carry yet.
    /// `has_own_event`: it has heard this copy's announcement. The protocol learns of both a moment
    /// later.
    pub fn admits(
        &self,
        asked_at: Instant,
        now: Instant,
        has_later_event: bool,
        has_own_event: bool,
    ) -> bool {
        match *self {
            Self::Closed => false,
            Self::Shared { read_at, leased_until, is_held } => {
                let is_leased = Some(asked_at) < leased_until && !has_later_event;
                (is_leased || read_at >= asked_at) && (has_own_event || !is_held)
            }
            Self::Alone { since, fetched_at, is_failing } => {
                fetched_at >= Some(asked_at)
                    || is_failing
                    || now >= since.max(asked_at) + CHECK_TIMEOUT
            }
        }
    }

    pub fn is_alone(&self) -> bool {
        matches!(self, Self::Alone { .. })
    }
}
