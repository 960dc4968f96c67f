//! Asks a task to finish what it is doing, and to start nothing new.

use tokio::sync::watch;

/// Dropping it stops its tasks too.
#[derive(Default)]
pub struct Stopper(watch::Sender<bool>);

#[derive(Clone)]
pub struct StopSignal(watch::Receiver<bool>);

impl Stopper {
    pub fn signal(&self) -> StopSignal {
        StopSignal(self.0.subscribe())
    }

    /// Resolves when every [`StopSignal`] has been dropped.
    pub async fn stop(&self) {
        self.0.send_replace(true);
        self.0.closed().await;
    }
}

impl StopSignal {
    pub async fn requested(&self) {
        self.0.clone().wait_for(|stop| *stop).await.ok();
    }

    /// `None` if a stop is requested first.
    pub async fn unless_requested<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            () = self.requested() => None,
            outcome = work => Some(outcome),
        }
    }

    /// Gives `work` this much more time after a stop is requested.
    pub async fn with_grace<T>(
        &self,
        grace: std::time::Duration,
        work: impl Future<Output = T>,
    ) -> Option<T> {
        let overdue = async {
            self.requested().await;
            tokio::time::sleep(grace).await;
        };
        tokio::select! {
            outcome = work => Some(outcome),
            () = overdue => None,
        }
    }
}
