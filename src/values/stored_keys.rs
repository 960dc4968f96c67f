//! Shares an environment's [`KnownKeys`] through the store, since a client may reconnect to a node
//! that never saw a flag that it holds. Only names are stored, never values.

use std::{
    sync::{Arc, Once},
    time::Duration,
};

use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, timeout};

use super::known_keys::KnownKeys;
use crate::{
    change::EnvironmentKey,
    flag_system::edgeflags::Kind,
    store::{BucketWrite, REWRITE_EVERY, Store, StoreError},
    support::{backoff::Backoff, crypto, gzip},
};

const RETRY: Backoff = Backoff::new(Duration::from_secs(1), REWRITE_EVERY);
const MAX_JSON_BYTES: usize = 16 << 20;

/// Stored as JSON, in gzip.
#[derive(Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct Names {
    flags: Vec<Arc<str>>,
    configs: Vec<Arc<str>>,
}

pub async fn run(known: &KnownKeys, environment: &EnvironmentKey, store: &Store) {
    static WARNING: Once = Once::new();
    let id = crypto::short_digest(environment.as_str().as_bytes());
    let (key, mut wanted) = (format!("{id}.names"), known.merges_wanted.subscribe());
    // An environment without rules asks for no merge, and leaves nothing in the store.
    wanted.wait_for(|count| *count > 0).await.ok();
    let (mut refusals, mut written_at) = (0, None);
    loop {
        let count = *wanted.borrow_and_update();
        match merge(known, &key, store, &mut written_at).await {
            Ok(()) => {
                known.merges_done.send_replace(count);
                refusals = 0;
                timeout(REWRITE_EVERY, wanted.changed()).await.ok();
            }
            Err(cause) => {
                // New clients need not wait for a store that fails.
                known.merges_done.send_replace(u64::MAX);
                let mut health = store.health().clone();
                if health.borrow().fault().is_none() {
                    WARNING.call_once(|| {
                        tracing::warn!(%cause, "flag names are kept in memory only, so a WebSocket client that moves here from another node may keep a deleted flag");
                    });
                    refusals += 1;
                }
                sleep(RETRY.after(refusals + 1)).await;
                health.wait_for(|health| health.fault().is_none()).await.ok();
            }
        }
    }
}

async fn merge(
    known: &KnownKeys,
    key: &str,
    store: &Store,
    written_at: &mut Option<Instant>,
) -> Result<(), StoreError> {
    loop {
        let entry = store.get(key).await?;
        let json = entry.as_ref().and_then(|it| gzip::decompress(&it.value, MAX_JSON_BYTES).ok());
        let stored: Names =
            json.and_then(|json| serde_json::from_slice(&json).ok()).unwrap_or_default();
        for (names, kind) in [(&stored.flags, Kind::Flag), (&stored.configs, Kind::Config)] {
            known.insert(names.iter().map(|name| (&**name, kind)));
        }

        let mut merged = Names::default();
        for (name, kind) in known.all() {
            if kind == Kind::Flag { &mut merged.flags } else { &mut merged.configs }.push(name);
        }
        // Nodes whose sets differ for good must not overwrite each other at every merge.
        let has_more = merged.flags.iter().any(|name| stored.flags.binary_search(name).is_err())
            || merged.configs.iter().any(|name| stored.configs.binary_search(name).is_err());
        if !has_more && written_at.is_some_and(|at| at.elapsed() < REWRITE_EVERY) {
            return Ok(());
        }
        let value = gzip::compress(&serde_json::to_vec(&merged).map_err(StoreError::new)?);
        if value.len() > store.max_value_bytes() {
            return Err(StoreError::new("the names don't fit into one message"));
        }
        let if_revision = Some(entry.map_or(0, |entry| entry.revision));
        if store.put(BucketWrite { key, value, if_revision, is_durable: true }).await?.is_some() {
            *written_at = Some(Instant::now());
            return Ok(());
        }
    }
}
