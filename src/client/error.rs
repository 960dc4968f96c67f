//! Why a request failed.

use std::{error::Error, time::Duration};

/// It names no URL, which may hold a secret.
#[derive(Debug, thiserror::Error)]
pub enum ClientError {
    #[error("no answer within {0:?}")]
    TimedOut(Duration),
    #[error("its answer is too large")]
    TooLarge,
    #[error("{0}")]
    Failed(String),
}

impl ClientError {
    /// The outer layers say only "client error (Connect)".
    pub fn caused_by(error: &(dyn Error + 'static)) -> Self {
        let innermost = std::iter::successors(Some(error), |error| (*error).source()).last();
        Self::Failed(innermost.unwrap_or(error).to_string())
    }
}
