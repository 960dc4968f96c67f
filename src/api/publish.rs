//! `queue-change`: a publisher announces a change.

use std::sync::Arc;

use super::{
    body::{self, BodyFault},
    call::{Answer, Call},
    reply,
    services::Services,
};
use crate::{
    change::EnvironmentKey,
    ingest::{self, IngestError},
    telemetry::METRICS,
    transport::{Body, Reply, Response},
};

const MAX_BODY_BYTES: usize = 64 << 10;

pub fn count_unauthorized() {
    METRICS.changes_unauthorized.inc();
}

pub fn handle(call: &Call) -> Answer {
    let services = Arc::clone(call.services);
    body::check_length(call.request, MAX_BODY_BYTES).map_err(refuse)?;
    let key = call.environment_key().inspect_err(|_| METRICS.changes_invalid.inc())?;
    if services.access.current().is_only_a_name(&key) {
        tracing::warn!(
            name = key.as_str(),
            "a change is for an environment's name, so its clients won't hear of it; publish to its key"
        );
    }
    Ok(Response::deferred(async move |body| store(&services, &key, body).await))
}

async fn store(services: &Services, key: &EnvironmentKey, body: Body) -> Reply {
    let body = match body::collect(body, MAX_BODY_BYTES).await {
        Ok(body) => body,
        Err(fault) => return refuse(fault),
    };
    let _guard = services.lifecycle.delay_exit().await;
    match ingest::queue_change(&services.store, key, &body).await {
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
