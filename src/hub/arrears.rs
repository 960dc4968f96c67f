//! Counts who in an audience still lacks a change, and keeps its [`Hold`] until nobody does.

use super::recent::Version;
use crate::store::Hold;

/// A new subscriber stands at version 0.
#[derive(Default)]
pub struct Arrears {
    version: Version,
    /// Subscribers that have not been written `version`.
    behind: usize,
    oldest: Option<Debt>,
    /// Stands for every hold that came after `oldest`, so a stalled client costs two at most.
    later: Option<Hold>,
}

struct Debt {
    version: Version,
    behind: usize,
    _hold: Hold,
}

impl Arrears {
    pub fn version(&self) -> Version {
        self.version
    }

    pub fn advance(&mut self, steps: u64, subscribers: usize) {
        self.version += steps;
        self.behind = subscribers;
    }

    /// Keeps `hold` until everyone has the current version.
    pub fn hold(&mut self, hold: Option<Hold>) {
        if self.oldest.is_some() {
            self.later = Hold::merge(self.later.take(), hold);
        } else if self.behind > 0 {
            self.oldest =
                hold.map(|hold| Debt { version: self.version, behind: self.behind, _hold: hold });
        }
    }

    pub fn joined(&mut self) {
        self.behind += usize::from(self.version > 0);
        if let Some(debt) = &mut self.oldest {
            debt.behind += 1;
        }
    }

    pub fn left(&mut self, at: Version) {
        self.moved(at, Version::MAX);
    }

    pub fn moved(&mut self, from: Version, to: Version) {
        let passes = |version| usize::from(from < version && version <= to);
        self.behind -= passes(self.version);
        if let Some(debt) = &mut self.oldest {
            debt.behind -= passes(debt.version);
            if debt.behind == 0 {
                self.oldest = None;
                let later = self.later.take();
                self.hold(later);
            }
        }
    }
}
