//! Changes that a PostgreSQL database announces with `NOTIFY`.
//!
//! A notification has no id, so copies that several nodes heard could not be told from a repeat.
//! One node listens at a time: the one that holds an advisory lock. Whoever takes the lock over
//! can't know what was sent in between, and announces a change to every environment. It has the
//! other nodes do so too, for environments that only they know of.

mod config;
mod conninfo;
mod database;
mod defaults;
mod listener;
mod pending;
mod pooler;
mod query;
mod tls;

use std::{cmp::Reverse, collections::BTreeSet, time::Duration};

pub use config::Postgres;
pub use database::Database;
use pending::{GapScope, PendingItem, PendingNotifications};
use tracing::warn;

use super::{
    append::{RETRY_EVERY, append_with_retry},
    services::SourceServices,
};
use crate::{
    change::{Change, EnvironmentKey},
    store::{Origin, Store},
    telemetry::{GaugeGuard, METRICS},
};

/// Anyone can make a key up, and a change announced for it stays in the store.
const MAX_UNKNOWN_ENVIRONMENTS: usize = 1000;
const RECONNECT_EVERY: Duration = Duration::from_secs(1);

impl Postgres {
    pub async fn run(&self, node: &SourceServices) {
        let pending = PendingNotifications::default();
        tokio::join!(
            self.keep_listening(&node.store, &pending),
            self.store_changes(node, &pending)
        );
    }

    async fn keep_listening(&self, store: &Store, pending: &PendingNotifications) {
        let mut down = None;
        loop {
            let Err(cause) = self.listen_on_any_server(store, pending, || down = None).await else {
                continue;
            };
            if down.as_ref().is_none_or(|(said, _)| *said != cause) {
                warn!(channel = self.channel, cause, "cannot listen to PostgreSQL");
                down = Some((cause, GaugeGuard::new(&METRICS.databases_down)));
            }
            tokio::time::sleep(RECONNECT_EVERY.mul_f32(0.5 + fastrand::f32() / 2.0)).await;
        }
    }

    /// Goes on to the next server unless one has worked.
    async fn listen_on_any_server(
        &self,
        store: &Store,
        pending: &PendingNotifications,
        mut on_working: impl FnMut(),
    ) -> Result<(), String> {
        let mut causes = BTreeSet::new();
        for server in self.database.servers() {
            let mut has_worked = false;
            let working = || {
                has_worked = true;
                on_working();
            };
            match listener::listen(self, &server, store, pending, working).await {
                Err(cause) if !has_worked => causes.insert(cause),
                outcome => return outcome,
            };
        }
        Err(Vec::from_iter(causes).join(". Another server: "))
    }

    async fn store_changes(&self, node: &SourceServices, pending: &PendingNotifications) {
        let store = &node.store;
        loop {
            let item = pending.queue.lock().items.pop_front();
            match item {
                None => pending.arrived.notified().await,
                Some(PendingItem::Change(key, change)) => {
                    append_with_retry(store, &key, &change, Origin::Here).await
                }
                Some(PendingItem::Gap(scope)) => {
                    for key in self.affected_by_gap(node, scope).await {
                        let now = pending.queue.lock().next_time();
                        append_with_retry(
                            store,
                            &key,
                            &Change::environment_wide(now, now),
                            Origin::Here,
                        )
                        .await;
                    }
                }
            }
        }
    }

    /// The environments that may have missed a notification.
    async fn affected_by_gap(&self, node: &SourceServices, scope: GapScope) -> Vec<EnvironmentKey> {
        if let Some(listed) = &self.environments {
            return listed.iter().filter(|_| scope == GapScope::All).cloned().collect();
        }
        let mut watched = node.hub.report().await.clients;
        let mut known = loop {
            match node.store.environments().await {
                Ok(stored) => break BTreeSet::from_iter(stored),
                Err(_) => tokio::time::sleep(RETRY_EVERY).await,
            }
        };
        known.extend(node.access.current().environments().cloned());
        watched.retain(|(key, _)| !known.contains(key));
        watched.sort_unstable_by_key(|(_, clients)| Reverse(*clients));
        let unknown = watched.into_iter().take(MAX_UNKNOWN_ENVIRONMENTS).map(|(key, _)| key);
        known.into_iter().filter(|_| scope == GapScope::All).chain(unknown).collect()
    }
}
