//! `latest`, for clients that poll.

use std::time::Duration;

use http::{HeaderValue, StatusCode, header, request::Parts};

use super::{
    Server, credentials,
    reply::{self, Refusal, Reply, WithHeader},
    routes::{Decision, Exchange, environment_key},
};
use crate::change::EnvironmentKey;

/// Anyone may poll, and publishers share the store's connection.
pub const MOST_IN_FLIGHT: usize = 32;
const DEADLINE: Duration = Duration::from_millis(1500);

pub struct Poll {
    key: EnvironmentKey,
    /// From `If-None-Match`.
    known: Vec<HeaderValue>,
}

pub fn admit(server: &Server, request: &Parts, key: &str) -> Result<Decision, Refusal> {
    let key = environment_key(key)?;
    credentials::reader(server, request, &key)?;
    let known = request.headers.get_all(header::IF_NONE_MATCH).into_iter().cloned().collect();
    Ok(Decision::Exchange(Exchange::Latest(Poll { key, known })))
}

pub async fn finish(server: &Server, poll: Poll) -> Reply {
    let lookup = async {
        let _turn = server.polls.acquire().await;
        server.store.latest(&poll.key).await
    };
    let latest = match tokio::time::timeout(DEADLINE, lookup).await {
        Ok(Ok(Some(latest))) => latest,
        Ok(Ok(None)) => {
            return reply::error(
                StatusCode::NOT_FOUND,
                "no_change",
                "this environment has had no change yet",
            );
        }
        _ => return reply::unavailable("store_unavailable", "the store did not answer; ask again"),
    };
    let id = latest.id().to_string();
    let mut reply = match poll.knows(&id) {
        true => reply::empty(StatusCode::NOT_MODIFIED),
        false => reply::position(&latest),
    };
    reply.headers_mut().extend(format!("\"{id}\"").try_into().ok().map(|tag| (header::ETAG, tag)));
    reply
        .with(header::CACHE_CONTROL, "no-cache")
        .with(header::ACCESS_CONTROL_EXPOSE_HEADERS, "ETag")
}

impl Poll {
    /// A proxy that compresses makes the tag weak, and people leave out its quotes.
    fn knows(&self, id: &str) -> bool {
        let tags = self
            .known
            .iter()
            .filter_map(|tags| tags.to_str().ok())
            .flat_map(|tags| tags.split(','));
        tags.map(|tag| tag.trim().trim_start_matches("W/").trim_matches('"'))
            .any(|tag| tag == id || tag == "*")
    }
}
