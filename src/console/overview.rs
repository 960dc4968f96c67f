//! What the console shows of a node.

use std::{cmp::Reverse, sync::Arc};

use prometheus::core::Metric;
use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::total_reach::{TotalReach, describe_change};
use crate::{
    access::Access,
    change::{EnvironmentKey, Stored},
    hub::Hub,
    mirror::Mirrors,
    support::{reloading::Reloading, text},
    telemetry::METRICS,
};

/// Those with the most clients.
const MAX_ENVIRONMENTS: usize = 100;

pub struct OverviewReporter {
    node: String,
    host: Option<String>,
    hub: Hub,
    mirrors: Mirrors,
    access: Reloading<Arc<Access>>,
}

/// Nodes of different releases read each other's, so every field has a default.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Report {
    pub node: String,
    pub viewers: u16,
    host: Option<String>,
    version: String,
    streams: i64,
    store_up: bool,
    environments: Vec<Value>,
    mirrors: Vec<Value>,
    /// `flagcast_delivery_seconds`, as it stands.
    delivery: Value,
}

impl OverviewReporter {
    pub fn new(
        node: String,
        host: Option<String>,
        hub: Hub,
        mirrors: Mirrors,
        access: Reloading<Arc<Access>>,
    ) -> Self {
        Self { node, host, hub, mirrors, access }
    }

    /// This node's report, and the last changes that it heard of.
    pub async fn report(&self, viewers: usize) -> (Report, Vec<(EnvironmentKey, Stored)>) {
        let (mut hub, access) = (self.hub.report().await, self.access.current());
        hub.clients.sort_unstable_by_key(|(_, clients)| Reverse(*clients));
        let environments = hub.clients.iter().take(MAX_ENVIRONMENTS).map(|(key, clients)| {
            json!({ "environment": environment_id(key), "label": access.label(key), "clients": clients })
        });
        let mirrors =
            self.mirrors.statuses().into_iter().take(MAX_ENVIRONMENTS).map(|(key, status)| {
                let mut mirror = json!(status);
                mirror["label"] = key.map(|key| access.label(&key)).into();
                mirror
            });
        let report = Report {
            node: self.node.clone(),
            viewers: viewers as u16,
            host: self.host.clone(),
            version: env!("CARGO_PKG_VERSION").into(),
            streams: METRICS.streams_open.get(),
            store_up: METRICS.store_up.get() == 1,
            environments: environments.collect(),
            mirrors: mirrors.collect(),
            delivery: delivery(),
        };
        (report, hub.changes)
    }

    pub fn change(
        &self,
        key: &EnvironmentKey,
        stored: &Stored,
        reach: Option<&TotalReach>,
    ) -> Value {
        let mut change = describe_change(stored, reach);
        change["environment"] = environment_id(key).into();
        change["label"] = self.access.current().label(key).into();
        change["ts"] = change["accepted_at"].clone();
        change
    }
}

impl Report {
    pub fn overview<'a>(
        &'a self,
        others: impl Iterator<Item = &'a Self>,
        changes: Vec<Value>,
    ) -> String {
        let nodes: Vec<_> = [self].into_iter().chain(others).collect();
        json!({ "type": "overview", "node": self.node, "nodes": nodes, "changes": changes })
            .to_string()
    }
}

/// Labels can collide, and the key is a secret.
pub fn environment_id(key: &EnvironmentKey) -> String {
    let hash = digest(&SHA256, key.as_str().as_bytes());
    text::hex(&hash.as_ref()[..6])
}

fn delivery() -> Value {
    let metric = METRICS.delivery_seconds.metric();
    let histogram = metric.get_histogram();
    let buckets = histogram.get_bucket().iter();
    let buckets: Vec<_> =
        buckets.map(|bucket| (bucket.upper_bound(), bucket.cumulative_count())).collect();
    json!({ "count": histogram.get_sample_count(), "sum": histogram.get_sample_sum(), "buckets": buckets })
}
