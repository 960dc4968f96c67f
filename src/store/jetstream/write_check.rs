//! Finds out whether JetStream would take a change now. Only a real write shows that: a server
//! with a full disk answers every read, and even refuses a wrong sequence in the usual way.

use std::{
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use tokio::{task::JoinSet, time::Instant};

use super::{
    api::{Api, ApiError},
    change_stream::StreamInfo,
    connection::RequestError,
    shared::Shared,
};
use crate::store::error::StoreError;

/// Any node's write counts, so an idle install makes about one trial write in this time.
const TRIAL_AFTER_IDLE: Duration = Duration::from_secs(4);
/// As large as a usual record, since a smaller write may still fit.
const TRIAL_BYTES: usize = 512;

pub struct WriteCheck {
    trial: JoinSet<Result<u64, ApiError>>,
    refusal: Option<StoreError>,
    last_sequence: u64,
    due_at: Instant,
}

impl WriteCheck {
    pub fn new() -> Self {
        Self { trial: JoinSet::new(), refusal: None, last_sequence: 0, due_at: next_due() }
    }

    /// Why the last trial write failed, if it did.
    pub fn refusal(&self) -> Option<&StoreError> {
        self.refusal.as_ref()
    }

    pub fn start_if_due(&mut self, node: &Shared, api: &Arc<Api>, info: &StreamInfo) {
        let sequence = info.last_message().sequence;
        if std::mem::replace(&mut self.last_sequence, sequence) != sequence {
            self.due_at = next_due();
        }
        let is_idle = info.has_room_for_trials() && self.due_at <= Instant::now();
        if self.trial.is_empty()
            && (node.write_failed.swap(false, Ordering::Relaxed)
                || self.refusal.is_some()
                || is_idle)
        {
            let (api, subject) = (Arc::clone(api), node.subjects.trial());
            self.trial
                .spawn(async move { api.publish(subject, vec![b' '; TRIAL_BYTES], None).await });
        }
    }

    /// While the stream can't even be read, a failed write says nothing more.
    pub fn cancel(&mut self) {
        self.trial = JoinSet::new();
    }

    /// Resolves when a trial write has another outcome than the one before it.
    pub async fn changed(&mut self) {
        while let Some(Ok(outcome)) = self.trial.join_next().await {
            let refusal = outcome.err().map(explain);
            if std::mem::replace(&mut self.refusal, refusal) != self.refusal {
                return;
            }
        }
        std::future::pending().await
    }
}

/// With jitter, or all nodes would write in the same second.
fn next_due() -> Instant {
    Instant::now() + TRIAL_AFTER_IDLE.mul_f32(0.75 + fastrand::f32() / 2.0)
}

fn explain(error: ApiError) -> StoreError {
    match error {
        ApiError::Request(RequestError::TimedOut) => StoreError::new(
            "JetStream answers reads but confirms no write. If that lasts, its disk may be full: \
                 read the NATS server's log, make room, and restart that server",
        ),
        error => error.into(),
    }
}
