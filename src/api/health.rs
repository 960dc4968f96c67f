//! Probes and metrics.

use http::StatusCode;
use serde_json::json;

use super::{
    call::{Answer, Call},
    reply,
};
use crate::{telemetry::METRICS, transport::Response};

pub fn metrics(_: &Call) -> Answer {
    Ok(Response::Reply(reply::text(StatusCode::OK, prometheus::TEXT_FORMAT, METRICS.render())))
}

pub fn liveness(_: &Call) -> Answer {
    Ok(Response::Reply(reply::json(StatusCode::OK, r#"{"status":"ok"}"#)))
}

/// Stays 200 in a store outage, or every node would leave its load balancer at once.
pub fn readiness(call: &Call) -> Answer {
    if call.services.lifecycle.is_draining() {
        Err(reply::unavailable("draining", "this node is shutting down").into())
    } else if call.services.mirrors.is_any_starting() {
        Err(reply::unavailable("starting", "a mirror is getting its first copy").into())
    } else if call.services.mirrors.have_no_copy() {
        Err(reply::unavailable("no_copy", "no mirror has a copy; this node's log says why").into())
    } else if call.services.identities.is_loading() {
        Err(reply::unavailable(
            "starting",
            "this node is taking over what the others know of identities",
        )
        .into())
    } else if call.services.store.health().borrow().ever_reached {
        once_listed(call)
    } else {
        store(call)
    }
}

/// Anyone may ask, so it names no environment, and a fault's detail stays in the log.
pub fn mirrors(call: &Call) -> Answer {
    let statuses = call.services.mirrors.statuses().into_iter().map(|(_, mut status)| {
        status.fault.iter_mut().for_each(|fault| fault.detail.clear());
        status
    });
    let body = json!({ "mirrors": statuses.collect::<Vec<_>>() });
    Ok(Response::Reply(reply::json(StatusCode::OK, body)))
}

/// Anyone may ask, so the cause, which names servers and files, stays in the log.
pub fn store(call: &Call) -> Answer {
    if call.services.store.health().borrow().fault().is_some() {
        let detail = "no change could be stored now; this node's log says why";
        return Err(reply::unavailable("store_unavailable", detail).into());
    }
    once_listed(call)
}

/// Until then, a change could count as done without this node's clients.
fn once_listed(call: &Call) -> Answer {
    if call.services.survey.membership.is_starting() {
        return Err(reply::unavailable("starting", "this node is joining the list of nodes").into());
    }
    liveness(call)
}
