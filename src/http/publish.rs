//! `queue-change`: who may send one, and its answer.

use bytes::Bytes;
use futures_util::Stream;
use http::request::Parts;

use super::{
    Server,
    body::{self, BodyFault},
    credentials,
    reply::{self, Refusal, Reply},
    routes::{Decision, Exchange, environment_key},
};
use crate::{
    change::EnvironmentKey,
    ingest::{self, IngestError},
    telemetry::METRICS,
};

const MAX_BODY_BYTES: usize = 64 << 10;

/// Everything that can be refused without reading the body.
pub fn admit(server: &Server, request: &Parts, key: &str) -> Result<Decision, Refusal> {
    credentials::publisher(server, request).inspect_err(|_| METRICS.changes_unauthorized.inc())?;
    body::check_length(request, MAX_BODY_BYTES).map_err(refuse)?;
    let key = environment_key(key).inspect_err(|_| METRICS.changes_invalid.inc())?;
    if server.access.current().is_only_a_name(&key) {
        tracing::warn!(
            name = key.as_str(),
            "a change is for an environment's name, so its clients won't hear of it; publish to its key"
        );
    }
    Ok(Decision::Exchange(Exchange::Publish(key)))
}

pub async fn finish<E>(
    server: &Server,
    key: &EnvironmentKey,
    body: impl Stream<Item = Result<Bytes, E>>,
) -> Reply {
    let body = match body::collect(body, MAX_BODY_BYTES).await {
        Ok(body) => body,
        Err(fault) => return refuse(fault),
    };
    let _publishing = server.publishing.read().await;
    match ingest::queue_change(&server.store, key, &body).await {
        Ok(stored) => reply::position(&stored),
        Err(IngestError::Body(cause)) => {
            METRICS.changes_invalid.inc();
            body::invalid(cause)
        }
        Err(IngestError::Store(cause)) => {
            METRICS.changes_not_stored.inc();
            reply::unavailable("store_unavailable", format!("send the change again: {cause}"))
        }
    }
}

fn refuse(fault: BodyFault) -> Reply {
    match fault {
        BodyFault::TooLarge(_) => METRICS.changes_too_large.inc(),
        BodyFault::TooSlow | BodyFault::BrokeOff => METRICS.changes_invalid.inc(),
    }
    fault.into()
}
