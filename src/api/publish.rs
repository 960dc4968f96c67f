//! `queue-change`: a publisher announces a change.

use std::{
    net::IpAddr,
    sync::{Arc, LazyLock},
};

use http::HeaderValue;
use parking_lot::Mutex;
use serde_json::Value;

use super::{
    body::{self, BodyFault},
    call::{Answer, Call},
    reply,
    services::Services,
};
use crate::{
    access::Access,
    change::EnvironmentKey,
    ingest::{self, IngestError},
    support::{rate_limit::RateLimit, text},
    telemetry::METRICS,
    transport::{Body, Reply, Response},
};

const MAX_BODY_BYTES: usize = 64 << 10;

pub fn on_unauthorized(call: &Call, refusal: &Reply) {
    METRICS.changes_unauthorized.inc();
    Sender::of(call).log(refusal);
}

pub fn handle(call: &Call) -> Answer {
    let (services, sender) = (Arc::clone(call.services), Sender::of(call));
    let key = check_head(call).inspect_err(|refusal| sender.log(refusal))?;
    if sender.access.is_only_a_name(&key) {
        tracing::warn!(
            name = key.as_str(),
            "a change is for an environment's name, so its clients won't hear of it; publish to its key"
        );
    }
    Ok(Response::deferred(async move |body| {
        let reply = store(&services, &key, body).await;
        if !reply.status().is_success() {
            sender.log(&reply);
        }
        reply
    }))
}

fn check_head(call: &Call) -> Result<EnvironmentKey, reply::Refusal> {
    body::check_length(call.request, MAX_BODY_BYTES).map_err(refuse)?;
    call.environment_key().inspect_err(|_| METRICS.changes_invalid.inc())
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

/// Who sent a change and for which environment, in case it is refused.
struct Sender {
    address: IpAddr,
    forwarded_for: Option<HeaderValue>,
    key: Option<EnvironmentKey>,
    access: Arc<Access>,
}

impl Sender {
    fn of(call: &Call) -> Self {
        Self {
            address: call.peer.address.to_canonical(),
            forwarded_for: call.request.headers.get("x-forwarded-for").cloned(),
            key: EnvironmentKey::decode(call.parameter).ok(),
            access: call.services.access.current(),
        }
    }

    fn log(&self, refusal: &Reply) {
        // Callers without the token have a limit of their own, so they can't hide a publisher's trouble.
        static LIMITS: LazyLock<[Mutex<RateLimit>; 2]> =
            LazyLock::new(|| [(); 2].map(|()| Mutex::new(RateLimit::new(1, 10))));
        if LIMITS[usize::from(refusal.status() == 401)].lock().take(1) == 0 {
            return;
        }
        let body: Value = serde_json::from_slice(refusal.body()).unwrap_or_default();
        let forwarded_for = self.forwarded_for.as_ref().and_then(|it| it.to_str().ok());
        tracing::warn!(
            error = body["error"].as_str(),
            cause = body["detail"].as_str(),
            environment = self.key.as_ref().map(|key| self.access.label_for_log(key)),
            caller = %self.address,
            forwarded_for = forwarded_for.map(|it| text::cut(it, 100).into_owned()),
            "queue-change was refused"
        );
    }
}
