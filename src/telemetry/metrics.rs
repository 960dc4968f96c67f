//! Everything on `/metrics`. No label holds text from outside, except the name of a webhook.

use std::sync::LazyLock;

use prometheus::{
    Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, TextEncoder,
};

use super::{
    identity_metrics::IdentityMetrics,
    mirror_metrics::{MirrorFamilies, MirrorMetrics},
    registry::{counter, counters, gauge, gauges, register},
};

pub static METRICS: LazyLock<Metrics> = LazyLock::new(Metrics::new);

const DELIVERY_BUCKETS: [f64; 14] =
    [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 15.0, 60.0];

pub struct Metrics {
    pub changes_accepted: IntCounter,
    pub changes_ahead: IntCounter,
    pub changes_unauthorized: IntCounter,
    pub changes_invalid: IntCounter,
    pub changes_too_large: IntCounter,
    pub changes_not_stored: IntCounter,

    pub connections_open: IntGauge,
    pub environments: IntGauge,
    pub streams_open: IntGauge,
    pub streams_limit: IntGauge,
    pub streams_opened: IntCounter,
    pub streams_refused: IntCounter,
    pub streams_left: IntCounter,
    pub streams_ended: IntCounter,
    pub streams_stalled: IntCounter,

    pub events_written: IntCounter,
    pub repeats_written: IntCounter,
    pub heartbeats_written: IntCounter,
    pub messages_written: IntCounter,
    pub delivery_seconds: Histogram,

    pub client_acks: IntCounter,
    pub node_acks: IntCounter,
    pub client_consumers: IntGauge,
    pub streams_without_consumer: IntGauge,
    pub consumers_refused: IntCounter,
    pub consumers_lost: IntCounter,

    pub store_up: IntGauge,
    pub store_reconnects: IntCounter,
    pub store_resyncs: IntCounter,
    pub store_unreadable: IntCounter,
    pub nats_permission_errors: IntCounter,
    pub nats_other_errors: IntCounter,
    pub inbox_down: IntGauge,
    pub webhook_queues_down: IntGauge,
    stream_settings_weak: IntGaugeVec,
    pub requests_paused: IntCounter,
    pub reloads_failed: IntCounter,
    pub log_lines_dropped: IntCounter,

    pub databases_heard: IntGauge,
    pub databases_down: IntGauge,
    pub relays_down: IntGauge,
    pub evaluators_down: IntGauge,
    pub evaluator_requests: IntCounter,
    pub contexts_refused: IntCounter,
    pub tail_dropped: IntCounter,
    pub mirror_fetches_ok: IntCounter,
    pub mirror_fetches_failed: IntCounter,
    pub forwards_answered: IntCounter,
    pub forwards_failed: IntCounter,
    pub forwards_refused: IntCounter,
    pub refetches_failed: IntCounter,
    pub refetches_behind: IntCounter,
    pub mirror_repeats: IntCounter,
    pub identities: IdentityMetrics,
    mirrors: MirrorFamilies,
    webhook_tries: IntCounterVec,
    webhook_waiting: IntGaugeVec,
}

pub struct WebhookMetrics {
    pub delivered: IntCounter,
    pub retried: IntCounter,
    pub failed: IntCounter,
    pub waiting: IntGauge,
}

/// Counts one on a gauge for as long as it lives.
pub struct GaugeGuard(&'static IntGauge);

impl GaugeGuard {
    pub fn new(gauge: &'static IntGauge) -> Self {
        gauge.inc();
        Self(gauge)
    }
}

impl Drop for GaugeGuard {
    fn drop(&mut self) {
        self.0.dec();
    }
}

impl Metrics {
    fn new() -> Self {
        let version = Opts::new("flagcast_build_info", "The running version.")
            .const_label("version", env!("CARGO_PKG_VERSION"));
        register(IntGauge::with_opts(version)).set(1);

        let [changes_unauthorized, changes_invalid, changes_too_large, changes_not_stored] =
            counters(
                "changes_refused_total",
                "Changes that were answered with an error.",
                ("reason", ["unauthorized", "invalid", "too_large", "store_unavailable"]),
            );
        let [streams_left, streams_ended, streams_stalled] = counters(
            "streams_closed_total",
            "Streams whose client left, that the node ended, or that took no more bytes.",
            ("reason", ["left", "ended", "stalled"]),
        );
        let [events_written, repeats_written, heartbeats_written, messages_written] = counters(
            "writes_total",
            "Writes to clients that the operating system took whole.",
            ("kind", ["event", "repeat", "heartbeat", "websocket"]),
        );
        let [client_acks, node_acks] = counters(
            "acks_total",
            "Messages acknowledged to JetStream, on a client's consumer or on the node's.",
            ("consumer", ["client", "node"]),
        );
        let delivery = HistogramOpts::new(
            "flagcast_delivery_seconds",
            "From a change's acceptance, on any node, to its write to a connected client.",
        );

        let sources_down = gauges(
            "sources_down",
            "Databases, and environments of a relay's upstream, that this node cannot reach.",
            "kind",
        );
        let webhook_tries = Opts::new(
            "flagcast_webhook_tries_total",
            "Webhook requests that succeeded, that will be tried again, or that failed for good.",
        );
        let webhook_waiting =
            Opts::new("flagcast_webhook_waiting", "Changes that wait on this node for a webhook.");

        let [mirror_fetches_ok, mirror_fetches_failed] = counters(
            "mirror_fetches_total",
            "Documents that this node's mirrors asked a flag API for.",
            ("outcome", ["ok", "failed"]),
        );
        let [forwards_answered, forwards_failed, forwards_refused] = counters(
            "mirror_forwards_total",
            "Clients' requests that only the flag API can answer.",
            ("outcome", ["answered", "failed", "refused"]),
        );
        let [nats_permission_errors, nats_other_errors] = counters(
            "nats_errors_total",
            "Errors that NATS reported on a connection: a missing permission, or a limit.",
            ("kind", ["permission", "other"]),
        );
        let queues_down = gauges(
            "queues_down",
            "Parts of the inbox or of webhooks' queues that NATS refuses.",
            "queue",
        );
        Self {
            nats_permission_errors,
            nats_other_errors,
            inbox_down: queues_down.with_label_values(&["inbox"]),
            webhook_queues_down: queues_down.with_label_values(&["webhooks"]),
            stream_settings_weak: gauges(
                "stream_settings_weak",
                "1 if a JetStream stream has settings that the log warns of.",
                "stream",
            ),
            requests_paused: counter(
                "outbound_pauses_total",
                "Times that a server's 429 or Retry-After paused this node's requests to it.",
            ),
            changes_accepted: counter(
                "changes_accepted_total",
                "Changes stored through this node.",
            ),
            changes_ahead: counter(
                "changes_ahead_total",
                "Changes whose time was two minutes or more ahead of this node's clock.",
            ),
            changes_unauthorized,
            changes_invalid,
            changes_too_large,
            changes_not_stored,
            connections_open: gauge("connections_open", "Open TCP connections from clients."),
            environments: gauge("environments", "Environments with an open stream."),
            streams_open: gauge("streams_open", "Open streams."),
            streams_limit: gauge("streams_limit", "The most streams that this node takes."),
            streams_opened: counter("streams_opened_total", "Streams answered with 200."),
            streams_refused: counter("streams_refused_total", "Streams refused at the limit."),
            streams_left,
            streams_ended,
            streams_stalled,
            events_written,
            repeats_written,
            heartbeats_written,
            messages_written,
            delivery_seconds: register(Histogram::with_opts(
                delivery.buckets(DELIVERY_BUCKETS.into()),
            )),
            client_acks,
            node_acks,
            client_consumers: gauge("client_consumers", "Streams with a consumer of their own."),
            streams_without_consumer: gauge(
                "streams_without_consumer",
                "In per-client delivery, streams that only the node's consumer serves for now.",
            ),
            consumers_refused: counter(
                "consumers_refused_total",
                "Requests for a consumer that JetStream refused or did not answer.",
            ),
            consumers_lost: counter("consumers_lost_total", "Consumers replaced for going silent."),
            store_up: gauge("store_up", "1 while a change could be stored."),
            store_reconnects: counter(
                "store_reconnects_total",
                "Times that the node gave its connection to NATS up for another.",
            ),
            store_resyncs: counter(
                "store_resyncs_total",
                "Times that the node checked all its environments against the store.",
            ),
            store_unreadable: counter(
                "store_unreadable_total",
                "Stored messages passed over because they could not be read.",
            ),
            reloads_failed: counter(
                "reloads_failed_total",
                "Changed token, certificate or config files that were refused.",
            ),
            log_lines_dropped: counter(
                "log_lines_dropped_total",
                "Log lines that standard error had no room for, or refused.",
            ),
            databases_heard: gauge(
                "postgres_listening",
                "Databases whose notifications this node takes in.",
            ),
            databases_down: sources_down.with_label_values(&["postgres"]),
            relays_down: sources_down.with_label_values(&["relay"]),
            evaluators_down: gauge(
                "evaluators_down",
                "Evaluators whose flag API failed this node's last request.",
            ),
            evaluator_requests: counter(
                "evaluator_requests_total",
                "Requests that evaluators made to a flag API.",
            ),
            contexts_refused: counter(
                "evaluator_contexts_refused_total",
                "Contexts that an OFREP server answered with 400.",
            ),
            tail_dropped: counter(
                "tail_dropped_total",
                "Evaluations that the tail had no room for.",
            ),
            mirror_fetches_ok,
            mirror_fetches_failed,
            forwards_answered,
            forwards_failed,
            forwards_refused,
            refetches_failed: counter(
                "mirror_refetches_failed_total",
                "Requests for a mirror's flags that got a 5xx.",
            ),
            refetches_behind: counter(
                "mirror_refetches_behind_total",
                "Requests that were answered from a copy that may have been replaced.",
            ),
            mirror_repeats: counter(
                "mirror_repeats_total",
                "Announcements without an edit, because some answer may have been wrong.",
            ),
            identities: IdentityMetrics::new(),
            mirrors: MirrorFamilies::new(),
            webhook_tries: register(IntCounterVec::new(webhook_tries, &["webhook", "outcome"])),
            webhook_waiting: register(IntGaugeVec::new(webhook_waiting, &["webhook"])),
        }
    }

    pub fn webhook(&self, name: &str) -> WebhookMetrics {
        let [delivered, retried, failed] = ["delivered", "retried", "failed"]
            .map(|outcome| self.webhook_tries.with_label_values(&[name, outcome]));
        let waiting = self.webhook_waiting.with_label_values(&[name]);
        WebhookMetrics { delivered, retried, failed, waiting }
    }

    pub fn stream_settings_weak(&self, stream: &str) -> IntGauge {
        self.stream_settings_weak.with_label_values(&[stream])
    }

    pub fn mirror(&'static self, id: &str, causes: &[&'static str]) -> MirrorMetrics {
        self.mirrors.of(id, causes)
    }

    /// Prometheus' text format. It includes the `process_*` metrics on Linux.
    pub fn render(&self) -> String {
        TextEncoder::new().encode_to_string(&prometheus::gather()).unwrap_or_default()
    }
}
