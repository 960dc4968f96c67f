//! The routes that only Flagsmith can answer. A failure is a 503, never an answer from the copy,
//! which lacks stored traits.

use bytes::Bytes;
use http::{HeaderName, Method, StatusCode, header};

use super::{
    credentials::SdkCaller,
    reply::{self, Accepted},
};
use crate::{
    api::{
        body,
        call::{Answer, Call},
    },
    flag_system::flagsmith,
    mirror::ForwardError,
    transport::{Reply, Response},
};

pub const MAX_BODY_BYTES: usize = 256 << 10;
/// flagcast's own credentials, which are none of Flagsmith's business.
const OWN_PARAMETERS: [&str; 2] = ["api_key=", "token="];

pub fn handle(call: &Call, caller: SdkCaller) -> Answer {
    body::check_length(call.request, MAX_BODY_BYTES).map_err(Reply::from)?;
    // The route's own path, so that no spelling of the request's can lead elsewhere.
    let url =
        caller.mirror.upstream.url.route(&format!("{}/", call.route_path), flagsmith::API_PREFIX);
    let pairs = call.request.uri.query().into_iter().flat_map(|query| query.split('&'));
    let query: Vec<_> =
        pairs.filter(|pair| !OWN_PARAMETERS.iter().any(|own| pair.starts_with(own))).collect();
    let url = if query.is_empty() { Some(url) } else { url.with_query(&query.join("&")) };
    let url =
        url.ok_or_else(|| reply::detail(StatusCode::BAD_REQUEST, "The query can't be read"))?;

    let method = &call.request.method;
    let mut request =
        url.request(if method == Method::HEAD { Method::GET } else { method.clone() }, "");
    for (name, value) in call.request.headers.iter().filter(|(name, _)| is_passed_on(name)) {
        request.headers_mut().entry(name).or_insert(value.clone());
    }
    let accepted = Accepted::by(call.request);
    Ok(Response::deferred(async move |body| {
        *request.body_mut() = match body::collect(body, MAX_BODY_BYTES).await {
            Ok(body) => body.into(),
            Err(fault) => return fault.into(),
        };
        match caller.mirror.forward(request, caller.key).await {
            Ok(answer) => pass_back(answer, &accepted),
            Err(error @ ForwardError::TooMany) => reply::unavailable("too_many_forwards", error),
            Err(error) => reply::unavailable("flag_api_unavailable", error),
        }
    }))
}

fn is_passed_on(name: &HeaderName) -> bool {
    name == header::CONTENT_TYPE || name.as_str().starts_with("flagsmith-")
}

fn pass_back(answer: http::Response<Bytes>, accepted: &Accepted) -> Reply {
    let (head, body) = answer.into_parts();
    let mut reply = match head.status {
        StatusCode::OK => accepted.reply(&accepted.encode(body)),
        status => reply::json(status, body),
    };
    for name in [flagsmith::TIME_HEADER, "retry-after"] {
        if let Some(value) = head.headers.get(name) {
            reply.headers_mut().insert(name, value.clone());
        }
    }
    reply
}
