//! Tells a document that came from a cache or a lagging replica from a new one. No I/O.
//!
//! Times alone can't do that, because Flagsmith's `updated_at` lags, stands still and goes back. So a
//! [`History`] also remembers which content came with which time. Where documents have a revision,
//! that decides.

use std::{collections::VecDeque, time::Duration};

use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use crate::{change::Time, flag_system::Document};

const MAX_REMEMBERED: usize = 64;
/// If nothing but replaced documents come for this long, the database was restored.
const RESTORED_AFTER: Duration = Duration::from_mins(2);
const MAX_AHEAD: Duration = Duration::from_hours(24);

/// What tells a document's place among the others.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Edition {
    pub fingerprint: u64,
    pub updated_at: Option<Time>,
    pub revision: Option<u64>,
}

/// It is stored with a mirror's copy.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct History {
    /// Fingerprints with their `updated_at`, the oldest first.
    seen: VecDeque<(u64, Time)>,
    /// The current content's fingerprint, and the greatest time seen with it.
    current: Option<(u64, Time)>,
    /// Of all documents.
    pub greatest: Time,
    /// The current document's, if the flag API has revisions.
    revision: Option<u64>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Age {
    Newest,
    /// It was never seen, and its time is older than that of the current content.
    Older,
    Replaced,
}

/// Decides on documents that look old, by what came before them.
#[derive(Default)]
pub struct Judge {
    replaced_since: Option<Instant>,
    /// The fingerprint of the last document, if that was [`Age::Older`].
    unconfirmed: Option<u64>,
}

#[derive(Debug, PartialEq)]
pub enum Verdict {
    Accepted,
    /// It is accepted if the next fetch gives it again.
    Unconfirmed,
    Stale,
    /// Stale for so long that it is accepted.
    Restored,
}

impl Edition {
    pub fn of(document: &Document, now: Time) -> Self {
        let updated_at = document.updated_at.filter(|time| time.since(now) <= MAX_AHEAD);
        Self { fingerprint: document.fingerprint, updated_at, revision: document.revision }
    }

    pub fn is_older_than(&self, other: &Self) -> bool {
        self.fingerprint != other.fingerprint
            && (self.revision, self.updated_at) < (other.revision, other.updated_at)
    }
}

impl History {
    pub fn current(&self) -> Edition {
        let (fingerprint, time) = self.current.unwrap_or_default();
        let updated_at = Some(time).filter(|time| *time != Time::default());
        Edition { fingerprint, updated_at, revision: self.revision }
    }

    pub fn age_of(&self, Edition { fingerprint, updated_at, revision }: Edition) -> Age {
        if revision.is_some() {
            return if revision < self.revision { Age::Replaced } else { Age::Newest };
        }
        match updated_at.zip(self.current) {
            Some((time, (current, greatest))) if current != fingerprint && time < greatest => {
                if self.seen.contains(&(fingerprint, time)) {
                    Age::Replaced
                } else {
                    Age::Older
                }
            }
            _ => Age::Newest,
        }
    }

    pub fn accept(&mut self, Edition { fingerprint, updated_at, revision }: Edition) {
        self.remember(updated_at.map(|time| (fingerprint, time)));
        let time = updated_at.unwrap_or_default();
        let same = self.current.filter(|(current, _)| *current == fingerprint);
        self.current = Some((fingerprint, same.map_or(time, |(_, greatest)| greatest.max(time))));
        (self.greatest, self.revision) = (self.greatest.max(time), revision);
    }

    /// Learns of the documents that another node has seen.
    pub fn add(&mut self, other: &Self) {
        let own = std::mem::replace(&mut self.seen, other.seen.clone());
        self.remember(own);
        self.greatest = self.greatest.max(other.greatest);
    }

    fn remember(&mut self, documents: impl IntoIterator<Item = (u64, Time)>) {
        for document in documents {
            if !self.seen.contains(&document) {
                self.seen.push_back(document);
            }
        }
        self.seen.drain(..self.seen.len().saturating_sub(MAX_REMEMBERED));
    }
}

impl Judge {
    pub fn verdict(&mut self, age: Age, fingerprint: u64, now: Instant) -> Verdict {
        let Self { replaced_since, unconfirmed } = std::mem::take(self);
        match age {
            Age::Newest => Verdict::Accepted,
            Age::Older if unconfirmed == Some(fingerprint) => Verdict::Accepted,
            Age::Older => {
                self.unconfirmed = Some(fingerprint);
                Verdict::Unconfirmed
            }
            Age::Replaced if replaced_since.is_some_and(|since| now - since >= RESTORED_AFTER) => {
                Verdict::Restored
            }
            Age::Replaced => {
                self.replaced_since = replaced_since.or(Some(now));
                Verdict::Stale
            }
        }
    }

    /// After a failure, or another node's good fetch. Neither is a sign of a restore.
    pub fn forget_stale_documents(&mut self) {
        self.replaced_since = None;
    }
}

#[cfg(test)]
mod tests {
    use super::{Verdict::*, *};

    const OFF: u64 = 0;
    const ON: u64 = 1;

    /// Each document is its content, its `updated_at` and when it is fetched, in seconds.
    fn verdicts(documents: &[(u64, u64, u64)]) -> Vec<Verdict> {
        let (mut history, mut judge, start) =
            (History::default(), Judge::default(), Instant::now());
        let verdict = |&(fingerprint, time, second): &(u64, u64, u64)| {
            let updated_at = Some(Time::from_micros(time));
            let edition = Edition { fingerprint, updated_at, revision: None };
            let now = start + Duration::from_secs(second);
            let verdict = judge.verdict(history.age_of(edition), fingerprint, now);
            if [Accepted, Restored].contains(&verdict) {
                history.accept(edition);
            }
            verdict
        };
        documents.iter().map(verdict).collect()
    }

    #[test]
    fn a_replaced_document_is_stale_until_nothing_else_has_come_for_two_minutes() {
        let before = [(OFF, 1, 10), (ON, 2, 11), (OFF, 1, 12), (ON, 2, 100)];
        let verdicts = verdicts(&[&before[..], &[140, 259, 260].map(|at| (OFF, 1, at))].concat());
        assert_eq!(verdicts, [Accepted, Accepted, Stale, Accepted, Stale, Stale, Restored]);
    }

    #[test]
    fn a_real_flip_back_is_accepted_whether_its_time_stands_still_or_lags() {
        for [on, off] in [[1, 1], [5, 5], [5, 6]] {
            assert_eq!(verdicts(&[(OFF, 1, 10), (ON, on, 11), (OFF, off, 12)])[2], Accepted);
        }
    }

    #[test]
    fn an_unknown_document_with_an_older_time_needs_two_fetches_in_a_row() {
        let (newest, older) = ((ON, 5, 10), (OFF, 3, 10));
        assert_eq!(
            verdicts(&[newest, older, newest, older, older]),
            [Accepted, Unconfirmed, Accepted, Unconfirmed, Accepted]
        );
    }
}
