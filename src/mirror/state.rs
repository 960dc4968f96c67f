//! A node's copy, and what a fetch does to it. The same with and without the store.

use std::{sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::{
    fetcher::{Cause, Fault},
    history::{History, Verdict},
};
use crate::{
    change::{Stored, Time},
    flag_system::Document,
};

/// One lagging replica among several is no fault.
const STALE_IS_FAULT_AFTER: Duration = Duration::from_secs(5);

#[derive(Clone, Default)]
pub struct State {
    pub copy: Option<LocalCopy>,
    pub checks: Checks,
}

#[derive(Clone)]
pub struct LocalCopy {
    pub document: Arc<Document>,
    /// Of its announcement.
    pub time: Time,
    /// Its name in the store. `None` while only this node has it.
    pub stamp: Option<u64>,
}

/// What the fetches so far have shown. It is stored beside the copy.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Checks {
    pub history: History,
    /// When the last fetch began that gave the copy's content.
    pub checked_at: Option<Time>,
    pub fault: Option<Fault>,
}

impl Checks {
    pub fn is_key_refused(&self) -> bool {
        self.fault.as_ref().is_some_and(|fault| fault.cause == Cause::KeyRefused)
    }
}

pub struct Fetched {
    pub began_at: Time,
    /// The same moment, by a clock that never jumps.
    pub began: Instant,
    pub outcome: Result<Arc<Document>, Fault>,
}

impl State {
    pub fn has_unstored_copy(&self) -> bool {
        self.copy.as_ref().is_some_and(|copy| copy.stamp.is_none())
    }

    pub fn is_announced_by(&self, stored: &Stored) -> bool {
        self.copy.as_ref().is_some_and(|copy| copy.stamp == Some(stored.stamp))
    }

    /// A new copy gets a time after `announced`.
    pub fn take_in(&mut self, fetched: Fetched, announced: Time, mirror: &str) {
        let (checks, now) = (&mut self.checks, Time::now());
        checks.history.stale_since.take_if(|_| fetched.outcome.is_err());
        let document = match fetched.outcome {
            Ok(document) => document,
            // An outage must not make a revoked key good again.
            Err(_) if checks.is_key_refused() => return,
            Err(fault) => return checks.fault = Some(fault),
        };
        match checks.history.judge_document(&document, now) {
            Verdict::Stale if self.copy.is_some() => {
                let since = checks.history.stale_since.unwrap_or(now);
                checks.fault = (now.since(since) >= STALE_IS_FAULT_AFTER).then(|| {
                    Cause::Stale.with("it gives a document that was already replaced, as a cache or a lagging replica does")
                });
                return;
            }
            Verdict::Restored => tracing::warn!(
                mirror,
                "the flag API has given an earlier document for two minutes; taking it for a restore"
            ),
            _ => {}
        }
        (checks.checked_at, checks.fault) = (Some(fetched.began_at), None);
        if self.copy.as_ref().is_none_or(|copy| copy.document.fingerprint != document.fingerprint) {
            self.copy = Some(LocalCopy { document, time: self.next_time(announced), stamp: None });
        }
    }

    /// SDKs refetch only for a time that is later than every one that they have seen.
    pub fn next_time(&self, announced: Time) -> Time {
        let of_copy = self.copy.as_ref().map(|copy| copy.time).unwrap_or_default();
        Time::now().max(announced).max(of_copy).max(self.checks.history.greatest).next()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_outage_does_not_count_towards_taking_an_old_document_for_a_restore() {
        let mut state = State::default();
        state.checks.history.stale_since = Some(Time::from_micros(1));
        let outcome = Err(Cause::Unreachable.with(""));
        let fetched = Fetched { began_at: Time::now(), began: Instant::now(), outcome };
        state.take_in(fetched, Time::default(), "");
        assert!(state.checks.history.stale_since.is_none());
    }
}
