//! Puts a change into the store: once for a publisher that waits, or with retries for a source.

use std::{sync::LazyLock, time::Duration};

use parking_lot::Mutex;

use super::body::{self, BodyError};
use crate::{
    change::{Change, EnvironmentKey, Stored, Time},
    store::{Origin, Store, StoreError},
    support::rate_limit::RateLimit,
    telemetry::METRICS,
};

/// Flagsmith's task processor waits 2 s for an answer, network included.
pub const STORE_DEADLINE: Duration = Duration::from_millis(1500);

const SUSPICIOUSLY_AHEAD: Duration = Duration::from_mins(2);

pub const RETRY_EVERY: Duration = Duration::from_millis(500);

#[derive(Debug, thiserror::Error)]
pub enum IngestError {
    #[error(transparent)]
    Body(#[from] BodyError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// Succeeds only once the store has the change.
pub async fn queue_change(
    store: &Store,
    key: &EnvironmentKey,
    body: &[u8],
) -> Result<Stored, IngestError> {
    Ok(append(store, key, &body::parse(body, Time::now())?, Origin::Here).await?)
}

/// Tells an environment's clients that anything may have changed.
pub async fn announce_now(store: &Store, key: &EnvironmentKey) -> Result<Stored, StoreError> {
    let now = Time::now();
    append(store, key, &Change::environment_wide(now, now), Origin::Here).await
}

async fn append(
    store: &Store,
    key: &EnvironmentKey,
    change: &Change,
    origin: Origin,
) -> Result<Stored, StoreError> {
    let latest =
        tokio::time::timeout(STORE_DEADLINE, store.append(key, change, origin))
            .await
            .map_err(|_| StoreError::new("the store did not confirm the change within 1.5 s"))??;
    if latest.change == *change {
        METRICS.changes_accepted.inc();
        warn_if_ahead(&latest);
    }
    Ok(latest)
}

fn warn_if_ahead(stored: &Stored) {
    static WARNINGS: LazyLock<Mutex<RateLimit>> =
        LazyLock::new(|| Mutex::new(RateLimit::new(1, 10)));
    let ahead = stored.change.updated_at.since(stored.change.accepted_at);
    if ahead < SUSPICIOUSLY_AHEAD {
        return;
    }
    METRICS.changes_ahead.inc();
    if WARNINGS.lock().take(1) == 1 {
        tracing::warn!(
            id = %stored.id(),
            minutes = (ahead.as_secs() + 30) / 60,
            "a change's updated_at is ahead of this node's clock; a time without an offset is \
             read as UTC, so add the offset, or check both clocks"
        );
    }
}

/// For a change that nobody will send again. It outlasts any outage of the store.
pub async fn append_with_retry(
    store: &Store,
    key: &EnvironmentKey,
    change: &Change,
    origin: Origin,
) {
    while append(store, key, change, origin).await.is_err() {
        // The store may have taken it, and only the answer been lost.
        loop {
            tokio::time::sleep(RETRY_EVERY).await;
            match store.latest(key).await {
                Ok(Some(latest)) if latest.change == *change => return,
                Ok(_) => break,
                Err(_) => {}
            }
        }
    }
}
