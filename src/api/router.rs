//! Finds a request's route, checks its method and its credential, and calls its handler.

use std::sync::Arc;

use http::{Method, StatusCode, header, request::Parts};

use super::{
    call::{Answer, Call},
    cors, credentials, flagsmith, reply,
    routes::{Credential, ROUTES, Route},
    services::Services,
    tail, unleash,
};
use crate::{
    flag_system::UpstreamKind::Flagsmith,
    transport::{Handler, Peer, Reply, Response, WithHeader},
};

pub struct Router(pub Arc<Services>);

impl Handler for Router {
    fn handle(&self, request: &Parts, peer: Peer) -> Response {
        cors::allow_credentials(&self.0.config.cors_origins, request, self.route(request, peer))
    }
}

impl Router {
    fn route(&self, request: &Parts, peer: Peer) -> Response {
        // Slashes around a path never matter: a base URL that ends in one makes Flagsmith send two.
        let path = request.uri.path().trim_matches('/');
        let found =
            ROUTES.iter().find_map(|route| Some((route, parameter_in(path, &route.path[1..])?)));
        let Some((route, parameter)) = found else {
            let detail = "no such route; streams are at /sse/environments/{key}/stream";
            return Response::Reply(reply::not_found(detail));
        };
        if route.upstream_kind() == Some(Flagsmith) && self.0.mirrors.is_starting(Flagsmith) {
            return once_mirrors_started(
                Arc::clone(&self.0),
                route,
                request.clone(),
                parameter.into(),
                peer,
            );
        }
        let call = Call { services: &self.0, request, route_path: route.path, parameter, peer };
        answer(route, &call).unwrap_or_else(|refusal| Response::Reply(*refusal))
    }
}

/// Until its first document, a mirror may not know its client-side key. Some SDKs ask only once.
fn once_mirrors_started(
    services: Arc<Services>,
    route: &'static Route,
    request: Parts,
    parameter: String,
    peer: Peer,
) -> Response {
    Response::deferred(async move |body| {
        services.mirrors.started(Flagsmith).await;
        let (services, request) = (&services, &request);
        let call = Call { services, request, route_path: route.path, parameter: &parameter, peer };
        match answer(route, &call) {
            Ok(Response::Deferred(reply)) => reply(body).await,
            Ok(Response::Reply(reply)) => reply,
            Ok(_) => unreachable!("none of these routes opens a stream"),
            Err(refusal) => *refusal,
        }
    })
}

/// `None` unless the path fits the pattern, which has one `{…}` at most.
fn parameter_in<'a>(path: &'a str, pattern: &str) -> Option<&'a str> {
    let Some((before, rest)) = pattern.split_once('{') else {
        return (path == pattern).then_some("");
    };
    let parameter = path.strip_prefix(before)?.strip_suffix(rest.split_once('}')?.1)?;
    (!parameter.contains('/')).then_some(parameter)
}

fn answer(route: &Route, call: &Call) -> Answer {
    let (request, methods) = (call.request, route.methods);
    if route.needs_tail {
        tail::require(call)?;
    }
    if let Some(kind) = route.upstream_kind().filter(|kind| !call.services.mirrors.has(*kind)) {
        let [url, keys] = kind.variables();
        return Err(reply::not_found(&format!(
            "this node mirrors no flag API of this kind; set {url} and {keys}"
        ))
        .into());
    }
    if request.method == Method::OPTIONS {
        // 200 is what Flagsmith answers.
        let status = if route.upstream_kind() == Some(Flagsmith) {
            StatusCode::OK
        } else {
            StatusCode::NO_CONTENT
        };
        return Ok(Response::Reply(preflight(status, request, methods)));
    }
    if !methods.split(',').any(|method| request.method == method.trim_ascii_start()) {
        let refusal = reply::error(
            StatusCode::METHOD_NOT_ALLOWED,
            "method_not_allowed",
            format!("use {methods}"),
        );
        return Err(refusal.with(header::ALLOW, methods).into());
    }
    // An error here is the credential's. The handler's own answer is inside the `Ok`.
    let checked = match route.credential {
        Credential::Anyone(handler) | Credential::Signature(handler) => Ok(handler(call)),
        Credential::SdkKey(handler) => {
            flagsmith::credentials::any_key(call).map(|caller| handler(call, caller))
        }
        Credential::ServerKey(handler) => {
            flagsmith::credentials::server_key(call).map(|caller| handler(call, caller))
        }
        Credential::UnleashToken(handler) => {
            unleash::token(call).map(|mirror| handler(call, mirror))
        }
        Credential::Publisher(handler) => credentials::publisher(call).map(|()| handler(call)),
        Credential::Admin(handler) => credentials::admin(call).map(|()| handler(call)),
        Credential::ClientKey(handler) => {
            credentials::client(call).map(|caller| handler(call, caller))
        }
        Credential::KeyIfPrivate(handler) => {
            credentials::key_if_private(call).map(|caller| handler(call, caller))
        }
    };
    checked.inspect_err(|refusal| (route.on_refusal)(call, refusal))?
}

/// No route trusts a cookie or an origin, so any page may send any header.
fn preflight(status: StatusCode, request: &Parts, methods: &'static str) -> Reply {
    let mut reply = reply::empty(status)
        .with(header::ACCESS_CONTROL_ALLOW_METHODS, methods)
        .with(
            header::ACCESS_CONTROL_ALLOW_HEADERS,
            "Authorization, Cache-Control, Content-Type, If-None-Match, Last-Event-ID, X-API-Key, \
             X-Environment-Key, X-Flipswitch-SDK, X-Flipswitch-Runtime, X-Flipswitch-OS, X-Flipswitch-Features",
        )
        .with(header::ACCESS_CONTROL_MAX_AGE, "86400");
    if let Some(wanted) = request.headers.get(header::ACCESS_CONTROL_REQUEST_HEADERS) {
        reply.headers_mut().insert(header::ACCESS_CONTROL_ALLOW_HEADERS, wanted.clone());
    }
    reply
}
