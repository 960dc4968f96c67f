//! The answers that may have left a client on a wrong value, for the log, the metrics and `check`.

use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use crate::telemetry::METRICS;

/// One that comes later begins a new burst, with a line in the log.
const BURST_ENDS_AFTER: Duration = Duration::from_mins(1);
const REPORTED_FOR: Duration = Duration::from_mins(10);

#[derive(Clone, Copy)]
pub enum Incident {
    /// An identity's flags, without its stored traits.
    Guess,
    /// A 5xx to a request for flags.
    Failure,
    /// An answer from a copy that may have been replaced.
    Behind,
    DroppedTrait,
}

/// Each count goes back to 0 after ten minutes without another.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct IncidentCounts {
    pub guessed: u64,
    pub failed: u64,
    pub behind: u64,
    pub traits_dropped: u64,
}

/// By kind: the count, and the time of the last one.
#[derive(Default)]
pub struct Incidents(Mutex<[Option<(u64, Instant)>; 4]>);

impl Incidents {
    pub fn add(&self, incident: Incident, count: u64, mirror: &str) {
        let (metric, message) = match incident {
            Incident::Guess => (
                &METRICS.identities.guessed,
                "guessing identities' flags, since Flagsmith is down or has no room; they are \
                 checked later, and announced again if one was wrong",
            ),
            Incident::Failure => (
                &METRICS.refetches_failed,
                "requests for flags get 503; some SDKs then keep their old values until they restart",
            ),
            Incident::Behind => (
                &METRICS.refetches_behind,
                "answering from a copy that may be old, after waiting 10 s to catch up; it is \
                 announced again afterwards",
            ),
            Incident::DroppedTrait => (
                &METRICS.identities.traits_dropped,
                "dropping traits that Flagsmith has not got: it refused them, they waited for ten \
                 minutes, or too many wait",
            ),
        };
        metric.inc_by(count);
        let last = &mut self.0.lock()[incident as usize];
        if last.is_none_or(|(_, at)| at.elapsed() >= BURST_ENDS_AFTER) {
            tracing::warn!(mirror, "{message}");
        }
        *last = Some((recent(*last) + count, Instant::now()));
    }

    pub fn counts(&self) -> IncidentCounts {
        let [guessed, failed, behind, traits_dropped] = self.0.lock().map(recent);
        IncidentCounts { guessed, failed, behind, traits_dropped }
    }
}

fn recent(last: Option<(u64, Instant)>) -> u64 {
    last.filter(|(_, at)| at.elapsed() < REPORTED_FOR).map_or(0, |(count, _)| count)
}
