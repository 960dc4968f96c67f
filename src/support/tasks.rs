//! The tasks without which a node would look healthy and deliver nothing.

use tokio::task::JoinSet;

/// If one of them fails or panics, the node stops, and its clients reconnect elsewhere.
#[derive(Default)]
pub struct Tasks(JoinSet<Result<(), String>>);

impl Tasks {
    /// The task may return `Ok` only when the node shuts down.
    pub fn spawn(&mut self, task: impl Future<Output = Result<(), String>> + Send + 'static) {
        self.0.spawn(task);
    }

    pub async fn first_failure(&mut self) -> String {
        loop {
            match self.0.join_next().await {
                Some(Ok(Ok(()))) => {}
                Some(Ok(Err(cause))) => return cause,
                Some(Err(panic)) => return format!("this is a bug, please report it: {panic}"),
                None => std::future::pending().await,
            }
        }
    }
}
