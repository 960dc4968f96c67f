//! Changes that were published straight to NATS.

use std::sync::Arc;

use super::{
    append::{STORE_DEADLINE, append_with_retry},
    body::{self, BodyError},
};
use crate::{
    change::{Change, EnvironmentKey, Time},
    store::{Claimed, InboxMessage, Origin, Store},
    support::stop::StopSignal,
    telemetry::METRICS,
};

/// A message leaves the inbox only once the store has its change, or if it can never be read.
pub async fn read_inbox(store: Arc<Store>, stop: StopSignal) -> Result<(), String> {
    let mut messages = store.inbox();
    stop.with_grace(STORE_DEADLINE, async {
        while let Some(Some(message)) = stop.unless_requested(messages.recv()).await {
            take(&store, message).await;
        }
    })
    .await;
    Ok(())
}

async fn take(
    store: &Store,
    Claimed { work: InboxMessage { key, body }, claim }: Claimed<InboxMessage>,
) {
    let key = EnvironmentKey::decode(&key).map_err(|cause| cause.to_string());
    let change = parse(&body).map_err(|cause| cause.to_string());
    match key.and_then(|key| Ok((key, change?))) {
        Ok((key, change)) => append_with_retry(store, &key, &change, Origin::Here).await,
        Err(cause) => {
            METRICS.changes_invalid.inc();
            tracing::warn!(cause, "passing over a message in the inbox");
        }
    }
    claim.settle();
}

/// Its publisher was told that the change is kept, so a bad clock must not lose it.
fn parse(body: &[u8]) -> Result<Change, BodyError> {
    let now = Time::now();
    match body::parse(body, now) {
        Err(cause @ BodyError::TooFarAhead(_)) => {
            METRICS.changes_ahead.inc();
            tracing::warn!(%cause, "taking a message in the inbox as an environment-wide change");
            Ok(Change::environment_wide(now, now))
        }
        parsed => parsed,
    }
}
