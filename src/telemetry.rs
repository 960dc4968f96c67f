//! Metrics and logs.

mod log_writer;
mod logs;
mod metrics;

pub use logs::{LogFilter, LogFormat, start_logging};
pub use metrics::{GaugeGuard, METRICS, WebhookMetrics};
