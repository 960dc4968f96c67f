//! A read from the store that a request waits for.

use std::time::Duration;

use super::reply;
use crate::{store::StoreError, transport::Reply};

/// For operators' requests, which may take many reads.
pub const LONG_DEADLINE: Duration = Duration::from_secs(5);

/// An error is the reply to send.
pub async fn within<T>(
    deadline: Duration,
    read: impl Future<Output = Result<T, StoreError>>,
) -> Result<T, Reply> {
    let answer = tokio::time::timeout(deadline, read).await.ok().and_then(Result::ok);
    answer.ok_or_else(|| {
        reply::unavailable("store_unavailable", "the store did not answer; ask again")
    })
}
