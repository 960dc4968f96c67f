//! Sends a request a second time if the first is slow, so that one that hangs costs seconds and not
//! its whole timeout.

use std::{pin::pin, time::Duration};

use futures_util::future::{Either, select};
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

const LEAST_WAIT: Duration = Duration::from_millis(1500);

/// Remembers how long the last request took, or that it failed.
pub struct Hedge(Mutex<Option<Duration>>);

impl Default for Hedge {
    fn default() -> Self {
        Self(Mutex::new(Some(Duration::ZERO)))
    }
}

impl Hedge {
    /// Returns the first success. A server that is always slow, or is failing, is asked only once.
    pub async fn run<T, E, F>(&self, request: impl Fn() -> F) -> Result<T, E>
    where
        F: Future<Output = Result<T, E>>,
    {
        let timed = async || {
            let start = Instant::now();
            request().await.map(|answer| (answer, start.elapsed()))
        };
        let wait = self.0.lock().map_or(Duration::MAX, |took| LEAST_WAIT.max(took * 2));
        let mut first = pin!(timed());
        let outcome = match timeout(wait, &mut first).await {
            Ok(outcome) => outcome,
            Err(_) => match select(first, Box::pin(timed())).await {
                Either::Left((Ok(answer), _)) | Either::Right((Ok(answer), _)) => Ok(answer),
                Either::Left((Err(_), second)) => second.await,
                Either::Right((Err(_), first)) => first.await,
            },
        };
        *self.0.lock() = outcome.as_ref().ok().map(|(_, took)| *took);
        outcome.map(|(answer, _)| answer)
    }

    /// Zero after a failure.
    pub fn last_duration(&self) -> Duration {
        self.0.lock().unwrap_or_default()
    }
}
