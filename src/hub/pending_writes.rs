//! Delays the node's ack of a change until every subscriber of a group has been written to. It
//! counts those who are behind, and drops the [`AckGuard`] when none is left.

use super::recent_changes::Version;
use crate::store::AckGuard;

/// A new subscriber stands at version 0.
#[derive(Default)]
pub struct PendingWrites {
    version: Version,
    /// Subscribers that have not been written `version`.
    behind: usize,
    oldest: Option<PendingAck>,
    /// All guards after `oldest`, merged, so a stalled client costs two at most.
    later: Option<AckGuard>,
}

struct PendingAck {
    version: Version,
    behind: usize,
    _guard: AckGuard,
}

impl PendingWrites {
    pub fn version(&self) -> Version {
        self.version
    }

    pub fn advance(&mut self, steps: u64, subscribers: usize) {
        self.version += steps;
        self.behind = subscribers;
    }

    /// Keeps `guard` until everyone has the current version.
    pub fn guard(&mut self, guard: Option<AckGuard>) {
        if self.oldest.is_some() {
            self.later = AckGuard::merge(self.later.take(), guard);
        } else if self.behind > 0 {
            self.oldest = guard.map(|guard| PendingAck {
                version: self.version,
                behind: self.behind,
                _guard: guard,
            });
        }
    }

    pub fn joined(&mut self) {
        self.behind += usize::from(self.version > 0);
        if let Some(oldest) = &mut self.oldest {
            oldest.behind += 1;
        }
    }

    pub fn left(&mut self, at: Version) {
        self.moved(at, Version::MAX);
    }

    pub fn moved(&mut self, from: Version, to: Version) {
        let passes = |version| usize::from(from < version && version <= to);
        self.behind -= passes(self.version);
        if let Some(oldest) = &mut self.oldest {
            oldest.behind -= passes(oldest.version);
            if oldest.behind == 0 {
                self.oldest = None;
                let later = self.later.take();
                self.guard(later);
            }
        }
    }
}
