//! Decides what a request gets, the same way for every version of HTTP.

use bytes::Bytes;
use futures_util::Stream;
use http::{Method, StatusCode, header, request::Parts};

use super::{
    Server, console, latest, publish,
    reply::{self, Refusal, Reply, WithHeader},
    subscribe::{self, Admission, StreamRoute},
    tail, values,
    websocket::Upgrade,
};
use crate::{change::EnvironmentKey, telemetry::METRICS};

pub enum Decision {
    Reply(Reply),
    Stream(Admission),
    Exchange(Exchange),
    /// Send the reply, and then speak WebSocket.
    Upgrade(Reply, Box<Upgrade>),
}

/// A request that is allowed, and whose reply needs its body or the store.
pub enum Exchange {
    Publish(EnvironmentKey),
    Latest(latest::Poll),
    TailEvents,
}

impl Exchange {
    pub async fn finish<E>(
        self,
        server: &Server,
        body: impl Stream<Item = Result<Bytes, E>>,
    ) -> Reply {
        match self {
            Self::Publish(key) => publish::finish(server, &key, body).await,
            Self::Latest(poll) => latest::finish(server, poll).await,
            Self::TailEvents => tail::take_events(server, body).await,
        }
    }
}

enum Route<'a> {
    QueueChange(&'a str),
    Stream(StreamRoute<'a>),
    Latest(&'a str),
    Values,
    Tail,
    TailEvents,
    Console,
    Metrics,
    Liveness,
    Readiness,
    StoreHealth,
}

impl<'a> Route<'a> {
    /// Slashes around a path never matter. A base URL that ends in one makes Flagsmith send two.
    fn find(path: &'a str) -> Option<Self> {
        let segments: Vec<_> = path.trim_matches('/').splitn(6, '/').collect();
        Some(match segments[..] {
            ["sse", "environments", key, "queue-change"] => Self::QueueChange(key),
            ["sse", "environments", key, "stream"] => Self::Stream(StreamRoute::Flagsmith(key)),
            ["sse", "environments", key, "latest"] => Self::Latest(key),
            ["ofrep", "v1", "environments", key, "events"] => Self::Stream(StreamRoute::Ofrep(key)),
            ["api", "v1", "flags", "events"] => Self::Stream(StreamRoute::Flipswitch),
            ["v1", "stream", name] => Self::Stream(StreamRoute::FeatureSignals(name)),
            ["stream", "flags"] => Self::Values,
            ["stream", "tail"] => Self::Tail,
            ["stream", "tail", "events"] => Self::TailEvents,
            ["console"] => Self::Console,
            ["metrics"] => Self::Metrics,
            ["livez"] | ["health", "liveness"] => Self::Liveness,
            ["health", "readiness"] => Self::Readiness,
            ["readyz" | "health"] => Self::StoreHealth,
            _ => return None,
        })
    }

    fn methods(&self) -> &'static str {
        match self {
            Self::QueueChange(_) | Self::TailEvents => "POST, OPTIONS",
            _ => "GET, HEAD, OPTIONS",
        }
    }
}

/// `pins_connection`: a stream would be what keeps this request's connection open.
pub fn decide(server: &Server, request: &Parts, pins_connection: bool) -> Decision {
    route(server, request, pins_connection).unwrap_or_else(|refusal| Decision::Reply(*refusal))
}

fn route(server: &Server, request: &Parts, pins_connection: bool) -> Result<Decision, Refusal> {
    let route = Route::find(request.uri.path())
        .ok_or_else(|| not_found("no such route; streams are at /sse/environments/{key}/stream"))?;
    if matches!(route, Route::Tail | Route::TailEvents | Route::Console) {
        tail::of(server)?;
    }
    let methods = route.methods();
    if request.method == Method::OPTIONS {
        return Ok(Decision::Reply(preflight(request, methods)));
    }
    if !methods.split(", ").any(|method| request.method == method) {
        let refusal = reply::error(
            StatusCode::METHOD_NOT_ALLOWED,
            "method_not_allowed",
            format!("use {methods}"),
        );
        return Err(refusal.with(header::ALLOW, methods).into());
    }
    let reply = match route {
        Route::QueueChange(key) => return publish::admit(server, request, key),
        Route::Stream(route) => return subscribe::admit(server, request, route, pins_connection),
        Route::Latest(key) => return latest::admit(server, request, key),
        Route::Values => return values::admit(server, request),
        Route::Tail => return tail::admit_viewer(server, request),
        Route::TailEvents => return tail::admit_events(server, request),
        Route::Console => console::page(),
        Route::Metrics => reply::text(StatusCode::OK, prometheus::TEXT_FORMAT, METRICS.render()),
        Route::Liveness => healthy(),
        Route::Readiness => readiness(server),
        Route::StoreHealth => store_health(server),
    };
    Ok(Decision::Reply(reply))
}

pub fn not_found(detail: &str) -> Refusal {
    reply::error(StatusCode::NOT_FOUND, "not_found", detail).into()
}

pub fn environment_key(segment: &str) -> Result<EnvironmentKey, Refusal> {
    EnvironmentKey::decode(segment).map_err(|cause| {
        reply::error(StatusCode::BAD_REQUEST, "invalid_environment_key", cause).into()
    })
}

/// No route trusts a cookie or an origin, so any page may send any header.
fn preflight(request: &Parts, methods: &'static str) -> Reply {
    let mut reply = reply::empty(StatusCode::NO_CONTENT)
        .with(header::ACCESS_CONTROL_ALLOW_METHODS, methods)
        .with(
            header::ACCESS_CONTROL_ALLOW_HEADERS,
            "Authorization, Cache-Control, Content-Type, If-None-Match, Last-Event-ID, X-API-Key, \
             X-Flipswitch-SDK, X-Flipswitch-Runtime, X-Flipswitch-OS, X-Flipswitch-Features",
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
    if server.is_draining() {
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
