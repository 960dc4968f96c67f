//! Changes that were published straight to NATS.

use std::sync::Arc;

use super::{body, insist};
use crate::{
    change::{EnvironmentKey, Time},
    store::{IfNoNewer, Letter, Store},
    telemetry::METRICS,
};

/// A letter leaves the inbox only once the store has its change, or if it can never be read.
pub async fn take_in(store: Arc<Store>) -> Result<(), String> {
    let mut letters = store.inbox();
    while let Some(Letter { key, body, claim }) = letters.recv().await {
        let key = EnvironmentKey::decode(&key).map_err(|cause| cause.to_string());
        let change = body::parse(&body, Time::now()).map_err(|cause| cause.to_string());
        match key.and_then(|key| Ok((key, change?))) {
            Ok((key, change)) => insist(&store, &key, &change, IfNoNewer::Keep).await,
            Err(cause) => {
                METRICS.changes_invalid.inc();
                tracing::warn!(cause, "passing over a message in the inbox");
            }
        }
        claim.settle();
    }
    Ok(())
}
