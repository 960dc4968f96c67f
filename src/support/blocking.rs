//! Runs long computations away from the threads that write to clients.

use tokio::sync::Semaphore;

/// Fewer than the runtime's blocking threads, which the embedded store needs too.
static THREADS: Semaphore = Semaphore::const_new(4);

pub async fn compute<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    let permit = THREADS.acquire().await;
    let outcome = tokio::task::spawn_blocking(move || (work(), drop(permit)).0).await;
    match outcome.map_err(tokio::task::JoinError::try_into_panic) {
        Ok(value) => value,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is shutting down.
        Err(Err(_)) => std::future::pending().await,
    }
}
