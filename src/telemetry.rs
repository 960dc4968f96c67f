//! Metrics and logs.

mod logs;
mod metrics;

pub use logs::{LogFilter, LogFormat, start_logging};
pub use metrics::{METRICS, Raised, WebhookMetrics};
