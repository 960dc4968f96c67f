//! The hub's settings.

use std::time::Duration;

#[derive(Clone, Copy, Debug)]
pub struct HubConfig {
    pub heartbeat: Duration,
    pub write_timeout: Duration,
    pub max_stream_age: Option<Duration>,
    pub drain: Duration,
    pub spread: Duration,
}
