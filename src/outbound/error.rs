//! Why a request failed.

use std::{error::Error, time::Duration};

use crate::support::tls;

/// It names no URL, which may hold a secret.
#[derive(Debug, thiserror::Error)]
pub enum ClientError {
    #[error("no answer within {0:?}")]
    TimedOut(Duration),
    #[error("its answer is too large")]
    TooLarge,
    /// The request was not sent. It holds the time that is left.
    #[error("it asked for a pause, with 429 or Retry-After")]
    Paused(Duration),
    #[error("{0}")]
    Failed(String),
}

impl ClientError {
    /// The outer layers say only "client error (Connect)".
    pub fn caused_by(error: &(dyn Error + 'static)) -> Self {
        let innermost = std::iter::successors(Some(error), |error| (*error).source()).last();
        Self::Failed(tls::explain(&innermost.unwrap_or(error).to_string(), "the ca setting"))
    }
}
