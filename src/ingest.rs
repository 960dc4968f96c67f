//! Turns what a publisher sent into a stored change.

mod body;

use std::time::Duration;

pub use body::BodyError;

use crate::{
    change::{EnvironmentKey, Stored, Time},
    store::{Store, StoreError},
    telemetry::METRICS,
};

/// Flagsmith's task processor waits 2 s for an answer, network included.
const STORE_DEADLINE: Duration = Duration::from_millis(1500);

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
    let change = body::parse(body, Time::now())?;
    let stored = tokio::time::timeout(STORE_DEADLINE, store.append(key, change))
        .await
        .map_err(|_| StoreError::new("the store did not confirm the change within 1.5 s"))??;
    METRICS.changes_accepted.inc();
    Ok(stored)
}
