//! Unleash's SDK routes, answered from a mirror or passed on. Their errors have Unleash's shape.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderName, Method, StatusCode, header};
use serde_json::json;

use super::{
    accepted::Accepted,
    call::{Answer, Call},
    mirrored::{Forwarding, Purpose, no_copy},
    reply::{self, Refusal},
};
use crate::{
    flag_system::{
        UpstreamKind,
        unleash::{self, Filter},
    },
    mirror::{Mirror, Variant},
    transport::{Admission, Reply, Response, WithHeader, stream_head},
};

const FETCH_MODE: HeaderName = HeaderName::from_static("fetch-mode");

static FORWARDING: Forwarding = Forwarding {
    max_body_bytes: 1 << 20,
    request_headers: |name| {
        [header::CONTENT_TYPE, header::CONTENT_ENCODING, header::USER_AGENT].contains(name)
            || name.as_str().starts_with("unleash-")
    },
    answer_headers: &["retry-after"],
};

/// The mirror of the request's token.
pub fn token(call: &Call) -> Result<Arc<Mirror>, Refusal> {
    let header = call.request.headers.get(header::AUTHORIZATION);
    let token = header
        .and_then(|header| str::from_utf8(header.as_bytes()).ok())
        .map(unleash::without_scheme);
    let mirror = token
        .and_then(|it| call.services.mirrors.with_server_key(UpstreamKind::Unleash, it.as_bytes()));
    mirror.ok_or_else(|| wrong_token().into())
}

pub fn features(call: &Call, mirror: Arc<Mirror>) -> Answer {
    let spec = call
        .request
        .headers
        .get(unleash::SPEC_HEADER)
        .map(|spec| String::from_utf8_lossy(spec.as_bytes()));
    let filter = Filter::read(call.request.uri.query().unwrap_or_default(), spec.as_deref());
    let filter = filter.map_err(|cause| error(StatusCode::BAD_REQUEST, cause))?;
    if filter.has_tags {
        return forward(call, mirror, Purpose::Flags);
    }
    let accepted = Accepted::by(call.request, json_reply);
    Ok(Response::deferred(async move |_| {
        mirror.started().await;
        let answers = match mirror.answers_for_refetch().await {
            _ if mirror.are_keys_refused() => return wrong_token(),
            Some(answers) => answers,
            None => return no_copy(),
        };
        let may_stream =
            mirror.key().upstream.options.moves_sdks_to_stream && filter.wants_everything();
        let (document, variant) = (
            Arc::clone(&answers.document),
            Variant { name: format!("{filter:?}").into(), has_time: false },
        );
        let make = move || {
            document
                .unleash()
                .map(|it| unleash::features_body(it, &filter))
                .unwrap_or_default()
                .into()
        };
        let reply = accepted.reply(&answers.encode(variant, make).await);
        if may_stream { reply.with(FETCH_MODE, "streaming") } else { reply }
    }))
}

/// Every stream begins with a hydration, so `Last-Event-ID` is not needed.
pub fn streaming(call: &Call, mirror: Arc<Mirror>) -> Answer {
    if mirror.document().is_none() && !mirror.is_starting() {
        return Err(no_copy().into());
    }
    if call.request.method == Method::HEAD {
        return Ok(Response::Reply(stream_head(None)));
    }
    let (ticket, subscription) =
        (call.stream_ticket()?, mirror.state_subscription().ok_or_else(no_copy)?);
    Ok(Response::EventStream(Admission { subscription, ticket, headers: None }))
}

pub fn usage(call: &Call, mirror: Arc<Mirror>) -> Answer {
    forward(call, mirror, Purpose::Usage)
}

fn forward(call: &Call, mirror: Arc<Mirror>, purpose: Purpose) -> Answer {
    let (url, key) = (
        mirror.key().upstream.url.route(call.route_path, unleash::API_PREFIX),
        mirror.key().upstream.key.headers(),
    );
    let request = FORWARDING.request(call.request, &url, key)?;
    FORWARDING.send(call, request, (mirror, purpose), Accepted::by(call.request, json_reply))
}

pub fn frontend(_: &Call) -> Answer {
    Err(error(StatusCode::NOT_FOUND, unleash::NO_FRONTEND).into())
}

fn wrong_token() -> Reply {
    let message = "the token is missing, is not one that flagcast was given, or Unleash refuses it. \
                   Frontend tokens are not served yet";
    error(StatusCode::UNAUTHORIZED, message).with(header::WWW_AUTHENTICATE, "Bearer")
}

fn error(status: StatusCode, message: &str) -> Reply {
    reply::json(status, json!({ "message": message }))
}

fn json_reply(status: StatusCode, body: Bytes) -> Reply {
    let reply = reply::empty(status).with(header::CONTENT_TYPE, "application/json; charset=utf-8");
    reply
        .with(header::VARY, "Authorization, Accept-Encoding, Unleash-Client-Spec, Origin")
        .map(|_| body)
}
