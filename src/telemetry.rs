//! Metrics and logs.

mod identity_metrics;
mod log_writer;
mod logs;
mod metrics;
mod mirror_metrics;
mod registry;

pub use logs::{LogFilter, LogFormat, start_logging};
pub use metrics::{GaugeGuard, METRICS, WebhookMetrics};
pub use mirror_metrics::MirrorMetrics;
