//! What a node knows of one mirror, and what its handlers get from that.

use std::{collections::BTreeMap, time::Duration};

use tokio::time::Instant;

use crate::{
    change::{Details, EnvironmentKey, Time},
    mirror::protocol::{
        catalog::{Checks, StoredCopy},
        context::Context,
        gate::{Gate, Shown},
        ids::{KeyDigest, MirrorId, NodeId},
        messages::{Content, Unsettled},
        peers::Liveness,
        timings::READ_LEASE,
        version::Version,
    },
    store::StoreError,
    upstream::{History, Judge, Recheck},
};

pub struct Replica {
    pub id: MirrorId,
    /// `None` until a key's first document tells it. Such a mirror never has a copy.
    pub environment: Option<EnvironmentKey>,
    pub(super) role: Role,
    /// What clients get.
    pub(super) copy: Option<LocalCopy>,
    /// The time that its answers carry. It never goes back.
    pub(super) time: Time,
    /// A later copy that this node has fetched. Clients get it once it is stored.
    pub(super) found: Option<LocalCopy>,
    /// The catalog's, as of the last read.
    pub(super) stored: Option<Sighting>,
    /// The stored copy, if only a fetch can settle the difference to this node's.
    pub(super) rival: Option<Rival>,
    /// The copies that other nodes have reported since the last fetch began.
    pub(super) unsettled_elsewhere: BTreeMap<NodeId, Unsettled>,
    /// Of the mirror that the environment had under its last client-side key.
    pub former_history: History,
    pub(super) judge: Judge,
    pub polling: Polling,
    pub(super) demand: Demand,
    pub(super) announced: Announced,
    pub(super) work: Work,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    Starting,
    /// The copy was the stored one when a read began at `read_at`.
    Shared {
        read_at: Instant,
        is_leased: bool,
        is_held: bool,
    },
    /// The node polls for itself, and tells its own clients.
    Alone {
        since: Instant,
        fetched_at: Option<Instant>,
        repeat_at: Option<Instant>,
    },
}

/// How this node's copy stands to the stored one.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Standing {
    Same,
    Behind,
    /// The node found it without the store, or the store was restored.
    Ahead,
    /// Neither includes the other.
    Diverged,
}

#[derive(Clone)]
pub(super) struct LocalCopy {
    pub content: Content,
    pub version: Version,
    /// Of its announcement.
    pub stamp: u64,
    pub time: Time,
    /// What differs from the copy with that fingerprint.
    pub edit: Option<(u64, Details)>,
}

pub(super) struct Sighting {
    pub copy: StoredCopy,
    /// When this node first saw its stamp.
    pub since: Instant,
    /// When the last read began that had it.
    pub read_at: Instant,
    /// This node stored it.
    pub is_own: bool,
}

pub(super) struct Rival {
    pub copy: StoredCopy,
    /// `None` if it is damaged.
    pub history: Option<History>,
}

/// What the catalog and this node's own keys say of the mirror's polling.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Polling {
    pub checked_at: Option<Time>,
    pub refreshed_at: Option<Time>,
    has_fault: bool,
    pub has_working_key: bool,
    /// Of the node that polls with the first working key.
    pub liveness: Option<Liveness>,
    /// The first working key that another node polls with.
    pub key_elsewhere: Option<KeyDigest>,
    pub is_polled_here: bool,
    /// The shortest `poll` that is set. Without one, the mirror can be idle.
    pub poll: Option<Duration>,
}

#[derive(Default)]
pub(super) struct Demand {
    /// On any node.
    pub used_at: Option<Instant>,
    /// A fetch is wanted early, this long after the last.
    pub wanted_after: Option<Duration>,
    pub recheck: Recheck,
    pub awaited_check: Option<AwaitedCheck>,
}

/// Answers wait for the flag API to confirm the copy.
#[derive(Clone, Copy)]
pub(super) struct AwaitedCheck {
    /// The wait ends when [`Polling::refreshed_at`] is no longer this.
    pub after: Option<Time>,
    pub until: Instant,
}

/// The environment's changes, as far as this node has heard.
#[derive(Default)]
pub(super) struct Announced {
    /// False until the store was asked, and after a resync.
    pub is_known: bool,
    pub greatest: Time,
    /// `greatest` when a read of the catalog last began.
    pub at_read_start: Time,
    /// The same for the read that gave the catalog which the node has.
    pub before_read: Time,
    pub last_stamp: u64,
    /// The fingerprint of the last copy that this node's clients were told of.
    pub told: Option<u64>,
    pub repeat: Option<Repeat>,
}

/// A further announcement, for the clients that got another copy from this node.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Repeat {
    /// Their answers had this time, so a later announcement does it too.
    UnlessLaterThan(Time),
    Always,
}

#[derive(Default)]
pub(super) struct Work {
    pub running: Option<Running>,
    pub failure: Option<Failure>,
    /// Its pieces are written, and the catalog is yet to name it.
    pub uploaded: Option<Upload>,
    /// The name of the pieces that the last load did not find, and when it ended.
    pub missed: Option<(u64, Instant)>,
}

pub(super) enum Running {
    Load {
        copy: StoredCopy,
        read_at: Instant,
    },
    Upload(Upload),
    /// A resync makes its answer worthless.
    LookUp {
        is_outdated: bool,
    },
    Announce {
        stamp: u64,
    },
    Repeat,
}

pub(super) struct Upload {
    pub copy: StoredCopy,
    /// The fingerprint of the copy that its details compare it with.
    pub base: Option<u64>,
    /// The name of the pieces that it takes the place of.
    pub replaces: Option<u64>,
}

pub(super) struct Failure {
    pub cause: StoreError,
    pub count: u32,
    pub retry_at: Instant,
}

impl Polling {
    pub fn add(&mut self, key: &Checks) {
        self.checked_at = self.checked_at.max(key.checked_at);
        self.refreshed_at = self.refreshed_at.max(key.refreshed_at);
        self.has_fault |= key.failures > 0;
        self.has_working_key |= key.is_healthy();
    }

    pub fn is_failing(&self) -> bool {
        self.has_fault && !self.has_working_key
    }
}

impl LocalCopy {
    pub fn fingerprint(&self) -> u64 {
        self.content.document.fingerprint
    }
}

impl Replica {
    pub fn new(id: MirrorId, environment: Option<EnvironmentKey>) -> Self {
        Self {
            id,
            environment,
            role: Role::Starting,
            copy: None,
            time: Time::default(),
            found: None,
            stored: None,
            rival: None,
            former_history: History::default(),
            unsettled_elsewhere: BTreeMap::new(),
            judge: Judge::default(),
            polling: Polling::default(),
            demand: Demand::default(),
            announced: Announced::default(),
            work: Work::default(),
        }
    }

    pub fn has_copy(&self) -> bool {
        self.copy.is_some()
    }

    /// Here, or on its way from or to the store.
    pub fn knows_copy(&self) -> bool {
        self.has_copy() || self.found.is_some() || self.stored.is_some()
    }

    pub fn is_storing(&self) -> bool {
        self.found.is_some()
    }

    pub fn is_alone(&self) -> bool {
        matches!(self.role, Role::Alone { .. })
    }

    pub fn is_idle(&self) -> bool {
        self.demand.used_at.is_none() && self.polling.poll.is_none()
    }

    /// Whether the others could rely on this node as the poller.
    pub fn can_share(&self) -> bool {
        self.work.failure.is_none() && self.rival.is_none()
    }

    pub fn job_failure(&self) -> Option<&StoreError> {
        self.work.failure.as_ref().map(|failure| &failure.cause)
    }

    pub(super) fn standing(&self) -> Standing {
        let (copy, stored) = match (&self.copy, &self.stored) {
            (None, None) => return Standing::Same,
            (None, Some(_)) => return Standing::Behind,
            (Some(_), None) => return Standing::Ahead,
            (Some(copy), Some(stored)) => (copy, &stored.copy),
        };
        match [stored.version.includes(&copy.version), copy.version.includes(&stored.version)] {
            [true, true] => Standing::Same,
            [true, false] => Standing::Behind,
            [false, true] => Standing::Ahead,
            [false, false] => Standing::Diverged,
        }
    }

    pub fn shown(&self) -> Shown<'_> {
        let gate = match self.role {
            Role::Starting => Gate::Closed,
            Role::Shared { .. } if self.needs_check() => Gate::Closed,
            Role::Shared { read_at, is_leased, is_held } => {
                let leased_until = (is_leased && self.has_copy()).then(|| read_at + READ_LEASE);
                Gate::Shared { read_at, leased_until, is_held }
            }
            Role::Alone { since, fetched_at, .. } => {
                Gate::Alone { since, fetched_at, is_failing: self.polling.is_failing() }
            }
        };
        let copy = self.copy.as_ref();
        Shown {
            document: copy.map(|copy| &copy.content.document),
            time: self.time,
            found_at: copy.map(|copy| copy.time).unwrap_or_default(),
            stamp: copy.map_or(0, |copy| copy.stamp),
            upstream_time: copy.map(|copy| copy.content.history.greatest).unwrap_or_default(),
            gate,
        }
    }

    /// An idle mirror's copy can be many seconds old, so its first request waits for a fetch too.
    fn needs_check(&self) -> bool {
        self.has_copy() && (self.demand.awaited_check.is_some() || self.is_idle())
    }

    /// SDKs refetch only for a time that is later than every one that they have seen.
    pub(super) fn next_time(&self, cx: &Context, history: &History) -> Time {
        let stored = self.stored.as_ref().map(|stored| stored.copy.time).unwrap_or_default();
        cx.time.max(self.time).max(stored).max(self.announced.greatest).max(history.greatest).next()
    }
}
