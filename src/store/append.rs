//! What a change's record takes from the record before it. The same in every store. No I/O.

use crate::change::{Change, Position, Stored, Time};

/// How many changes of each environment a store keeps.
pub const KEPT_PER_ENVIRONMENT: u64 = 64;
/// How many of an environment's last changes are searched for a copy of a relayed one.
pub const SEARCHED_FOR_COPY: usize = 16;

/// What the next record of an environment builds on.
#[derive(Clone, Copy, Default)]
pub struct Head {
    /// 0 before the first change.
    pub sequence: u64,
    pub greatest: Time,
}

impl From<&Stored> for Head {
    fn from(stored: &Stored) -> Self {
        Self { sequence: stored.position.sequence, greatest: stored.greatest }
    }
}

/// Where a change was first stored.
#[derive(Clone, Copy, PartialEq)]
pub enum Origin {
    Here,
    /// It keeps the upstream's stamp. So it is stored once though every node relays it, and though
    /// two installs relay each other.
    Upstream {
        stamp: u64,
    },
    /// It has the stamp of a mirror's copy, so it is stored once though several nodes try. Its time
    /// is later than every earlier one, which may have gone out with the old copy.
    Mirror {
        stamp: u64,
    },
}

impl Origin {
    /// The stamp to search for, if the store may have this change already.
    pub(super) fn possible_copy(self, change: &Change, head: Head) -> Option<u64> {
        match self {
            Self::Upstream { stamp } | Self::Mirror { stamp }
                if change.updated_at <= head.greatest =>
            {
                Some(stamp)
            }
            _ => None,
        }
    }

    pub(super) fn record(self, change: &Change, head: Head, position: Position) -> Stored {
        let (stamp, least) = match self {
            Self::Upstream { stamp } => (stamp, head.greatest),
            Self::Mirror { stamp } => (stamp, head.greatest.next()),
            // Flagsmith's mobile SDKs ignore a time that they have heard before. So one change from
            // a clock that is ahead would hide all others, unless each moves the time on.
            Self::Here if head.greatest > change.accepted_at => {
                (Time::now().as_micros(), head.greatest.next())
            }
            Self::Here => (Time::now().as_micros(), head.greatest),
        };
        let greatest = least.max(change.updated_at);
        Stored { position, stamp, previous: head.sequence, change: change.clone(), greatest }
    }
}
