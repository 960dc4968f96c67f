//! Decides what a request gets, the same way for every version of HTTP.

use std::sync::atomic::Ordering;

use http::{Method, StatusCode, header, request::Parts};

use super::{
    Server, publish,
    reply::{self, Reply, WithHeader},
    subscribe::{self, Admission},
};
use crate::{change::EnvironmentKey, telemetry::METRICS};

pub enum Decision {
    Reply(Reply),
    Stream(Admission),
    /// The caller may publish. Its body goes to [`publish::finish`].
    Publish(EnvironmentKey),
}

enum Route<'a> {
    QueueChange(&'a str),
    Stream(&'a str),
    Metrics,
    Liveness,
    Readiness,
    StoreHealth,
}

impl<'a> Route<'a> {
    /// Slashes around a path never matter. A base URL that ends in one makes Flagsmith send two.
    fn find(path: &'a str) -> Option<Self> {
        let path = path.trim_matches('/');
        if let Some(rest) = path.strip_prefix("sse/environments/") {
            return match rest.split_once('/')? {
                (key, "queue-change") => Some(Self::QueueChange(key)),
                (key, "stream") => Some(Self::Stream(key)),
                _ => None,
            };
        }
        match path {
            "metrics" => Some(Self::Metrics),
            "livez" | "health/liveness" => Some(Self::Liveness),
            "health/readiness" => Some(Self::Readiness),
            "readyz" | "health" => Some(Self::StoreHealth),
            _ => None,
        }
    }

    fn methods(&self) -> &'static str {
        match self {
            Self::QueueChange(_) => "POST, OPTIONS",
            _ => "GET, HEAD, OPTIONS",
        }
    }
}

/// `pins_connection`: a stream would be what keeps this request's connection open.
pub fn decide(server: &Server, request: &Parts, pins_connection: bool) -> Decision {
    let Some(route) = Route::find(request.uri.path()) else {
        let detail = "no such route; streams are at /sse/environments/{key}/stream";
        return Decision::Reply(reply::error(StatusCode::NOT_FOUND, "not_found", detail));
    };
    let methods = route.methods();
    if request.method == Method::OPTIONS {
        return Decision::Reply(preflight(request, methods));
    }
    if !methods.split(", ").any(|method| request.method == method) {
        let refusal = reply::error(
            StatusCode::METHOD_NOT_ALLOWED,
            "method_not_allowed",
            format!("use {methods}"),
        );
        return Decision::Reply(refusal.with(header::ALLOW, methods));
    }
    match route {
        Route::QueueChange(key) => publish::admit(server, request, key),
        Route::Stream(key) => subscribe::admit(server, request, key, pins_connection),
        Route::Metrics => {
            Decision::Reply(reply::text(StatusCode::OK, prometheus::TEXT_FORMAT, METRICS.render()))
        }
        Route::Liveness => Decision::Reply(healthy()),
        Route::Readiness => Decision::Reply(readiness(server)),
        Route::StoreHealth => Decision::Reply(store_health(server)),
    }
}

pub fn bad_key(cause: impl ToString) -> Decision {
    Decision::Reply(reply::error(StatusCode::BAD_REQUEST, "invalid_environment_key", cause))
}

/// No route trusts a cookie or an origin, so any page may send any header.
fn preflight(request: &Parts, methods: &'static str) -> Reply {
    let mut reply = reply::empty(StatusCode::NO_CONTENT)
        .with(header::ACCESS_CONTROL_ALLOW_METHODS, methods)
        .with(
            header::ACCESS_CONTROL_ALLOW_HEADERS,
            "Authorization, Cache-Control, Content-Type, Last-Event-ID",
        )
        .with(header::ACCESS_CONTROL_MAX_AGE, "86400");
    if let Some(wanted) = request.headers.get(header::ACCESS_CONTROL_REQUEST_HEADERS) {
        reply.headers_mut().insert(header::ACCESS_CONTROL_ALLOW_HEADERS, wanted.clone());
    }
    reply
}

fn healthy() -> Reply {
    reply::json(StatusCode::OK, r#"{"status":"ok"}"#)
}

/// Stays 200 in a store outage, or every node would leave its load balancer at once.
fn readiness(server: &Server) -> Reply {
    if server.draining.load(Ordering::Relaxed) {
        reply::unavailable("draining", "this node is shutting down")
    } else if server.store.health().borrow().ever_reached {
        healthy()
    } else {
        store_health(server)
    }
}

/// Anyone may ask, so the cause, which names servers and files, stays in the log.
fn store_health(server: &Server) -> Reply {
    match server.store.health().borrow().fault() {
        None => healthy(),
        Some(_) => reply::unavailable(
            "store_unavailable",
            "no change could be stored now; this node's log says why",
        ),
    }
}
