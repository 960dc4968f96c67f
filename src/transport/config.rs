//! The settings and limits of connections.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use crate::support::reloading::Reloading;

/// From a connection's start, or a later request's first byte, to the end of its head.
pub const HEAD_DEADLINE: Duration = Duration::from_secs(10);

pub const MAX_HEAD_BYTES: usize = 32 << 10;

/// Longer than the 60 s of nginx and ALB, so that a proxy never reuses what we are closing.
pub const IDLE_DEADLINE: Duration = Duration::from_secs(65);

pub struct Config {
    pub listen: Vec<SocketAddr>,
    pub tls: Option<Reloading<Arc<rustls::ServerConfig>>>,
    pub heartbeat: Duration,
    pub max_streams: Option<usize>,
    pub write_timeout: Duration,
}
