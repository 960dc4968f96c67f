//! Any page may read any answer, since no route trusts a cookie. But a browser that sends cookies,
//! for a gateway in front of the node, wants its page's own origin in the answer in place of `*`.

use http::{HeaderMap, HeaderValue, header, request::Parts};

use crate::transport::Response;

/// With no `origins`, the response stays as it is.
pub fn allow_credentials(
    origins: &[HeaderValue],
    request: &Parts,
    mut response: Response,
) -> Response {
    if origins.is_empty() {
        return response;
    }
    let origin = request
        .headers
        .get(header::ORIGIN)
        .and_then(|it| origins.iter().find(|known| *known == it))
        .cloned();
    match &mut response {
        Response::Reply(reply) => add_headers(reply.headers_mut(), origin),
        Response::EventStream(admission) => {
            add_headers(admission.headers.get_or_insert_default(), origin)
        }
        _ => {
            let Response::Deferred(reply) = response else { return response };
            return Response::deferred(async move |body| {
                let mut reply = reply(body).await;
                add_headers(reply.headers_mut(), origin);
                reply
            });
        }
    }
    response
}

fn add_headers(headers: &mut HeaderMap, origin: Option<HeaderValue>) {
    headers.entry(header::VARY).or_insert(HeaderValue::from_static("Origin"));
    if let Some(origin) = origin {
        headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
        headers.insert(header::ACCESS_CONTROL_ALLOW_CREDENTIALS, HeaderValue::from_static("true"));
    }
}
