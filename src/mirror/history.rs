//! Tells a document that came from a cache or a lagging replica from a new one. No I/O.
//!
//! Times alone can't do that, because Flagsmith's `updated_at` lags, stands still and goes back. A
//! document is stale only if the same content with the same time was seen and then replaced, and a
//! later time has been seen with the current content. Where documents have a revision, that decides.

use std::{collections::VecDeque, time::Duration};

use serde::{Deserialize, Serialize};

use crate::{change::Time, flag_system::Document};

const MAX_REMEMBERED: usize = 64;
/// If nothing but stale documents come for this long, the database was restored.
const RESTORED_AFTER: Duration = Duration::from_mins(2);
const MAX_AHEAD: Duration = Duration::from_hours(24);

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct History {
    /// Fingerprints with their `updated_at`, the oldest first.
    seen: VecDeque<(u64, Time)>,
    /// The current content's fingerprint, and the greatest time seen with it.
    current: Option<(u64, Time)>,
    /// Of all documents.
    pub greatest: Time,
    pub stale_since: Option<Time>,
    /// The current document's, if the flag API has revisions.
    #[serde(skip_serializing_if = "Option::is_none")]
    revision: Option<u64>,
}

#[derive(Debug, PartialEq)]
pub enum Verdict {
    Accepted,
    Stale,
    /// Stale for so long that it is accepted.
    Restored,
}

impl History {
    pub fn judge_document(&mut self, document: &Document, now: Time) -> Verdict {
        let Some(revision) = document.revision else {
            return self.judge(document.fingerprint, document.updated_at, now);
        };
        let verdict =
            if Some(revision) < self.revision { self.judge_older(now) } else { Verdict::Accepted };
        if verdict != Verdict::Stale {
            (self.revision, self.stale_since) = (Some(revision), None);
        }
        verdict
    }

    fn judge_older(&mut self, now: Time) -> Verdict {
        let since = *self.stale_since.get_or_insert(now);
        if now.since(since) < RESTORED_AFTER { Verdict::Stale } else { Verdict::Restored }
    }

    fn judge(&mut self, fingerprint: u64, updated_at: Option<Time>, now: Time) -> Verdict {
        let time = updated_at.filter(|time| time.since(now) <= MAX_AHEAD);
        let was_seen = time.is_some_and(|time| self.seen.contains(&(fingerprint, time)));
        let is_older = |(current, greatest)| current != fingerprint && time < Some(greatest);
        let is_replaced = was_seen && self.current.is_some_and(is_older);
        let verdict = if is_replaced { self.judge_older(now) } else { Verdict::Accepted };
        if verdict == Verdict::Stale {
            return verdict;
        }
        if let Some(time) = time.filter(|_| !was_seen) {
            self.seen.drain(..self.seen.len().saturating_sub(MAX_REMEMBERED - 1));
            self.seen.push_back((fingerprint, time));
        }
        let time = time.unwrap_or_default();
        let same = self.current.filter(|(current, _)| *current == fingerprint);
        self.current = Some((fingerprint, same.map_or(time, |(_, greatest)| greatest.max(time))));
        (self.greatest, self.stale_since) = (self.greatest.max(time), None);
        verdict
    }
}

#[cfg(test)]
mod tests {
    use super::{Verdict::*, *};

    const OFF: u64 = 0;
    const ON: u64 = 1;

    /// Each document is its content, its `updated_at` and when it is fetched, in seconds.
    fn verdicts(documents: &[(u64, u64, u64)]) -> Vec<Verdict> {
        let (mut history, time) =
            (History::default(), |seconds| Time::from_micros(seconds * 1_000_000));
        documents
            .iter()
            .map(|(content, at, now)| history.judge(*content, Some(time(*at)), time(*now)))
            .collect()
    }

    #[test]
    fn a_replaced_document_is_stale_until_nothing_else_has_come_for_two_minutes() {
        let documents = [
            (OFF, 1, 10),
            (ON, 2, 11),
            (OFF, 1, 12),
            (ON, 2, 100),
            (OFF, 1, 140),
            (OFF, 1, 259),
            (OFF, 1, 260),
        ];
        assert_eq!(
            verdicts(&documents),
            [Accepted, Accepted, Stale, Accepted, Stale, Stale, Restored]
        );
    }

    #[test]
    fn a_real_flip_back_is_accepted_whether_its_time_stands_still_lags_or_goes_back() {
        for [on, off] in [[1, 1], [5, 5], [5, 3], [5, 6]] {
            assert_eq!(
                verdicts(&[(OFF, 1, 10), (ON, on, 11), (OFF, off, 12)]),
                [Accepted, Accepted, Accepted]
            );
        }
    }

    #[test]
    fn a_time_that_is_over_a_day_ahead_counts_for_nothing() {
        assert_eq!(
            verdicts(&[(OFF, 1, 10), (ON, 90_000, 11), (OFF, 1, 12)]),
            [Accepted, Accepted, Accepted]
        );
    }
}
