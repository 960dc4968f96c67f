//! What only browsers need.

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, Request, header};

use super::report::Report;
use crate::{
    cli::remote::TIMEOUT,
    outbound::{Client, Url},
};

const ORIGIN: &str = "https://app.example";

/// A request as a page on another origin would make it.
pub fn request(url: &Url, method: Method) -> Request<Bytes> {
    let mut request = url.request(method, "");
    for (name, value) in [
        (header::ORIGIN, ORIGIN),
        (header::ACCEPT, "text/event-stream"),
        (header::ACCEPT_ENCODING, "gzip"),
    ] {
        request.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    request
}

pub async fn cors(
    client: &Client,
    route: &Url,
    stream_headers: &HeaderMap,
) -> Result<&'static str, String> {
    allows_any_origin(stream_headers)
        .map_err(|cause| format!("browsers will refuse the stream: {cause}"))?;

    let mut preflight = request(route, Method::OPTIONS);
    let headers = preflight.headers_mut();
    headers.insert(header::ACCESS_CONTROL_REQUEST_METHOD, HeaderValue::from_static("GET"));
    headers
        .insert(header::ACCESS_CONTROL_REQUEST_HEADERS, HeaderValue::from_static("last-event-id"));
    let allowed = match client.open_as_is(preflight, TIMEOUT).await {
        Ok(answer) if answer.status().is_success() => {
            allows_any_origin(answer.headers()).map_err(String::from)
        }
        Ok(answer) => {
            Err(format!("it was answered {}. Let the proxy pass OPTIONS on", answer.status()))
        }
        Err(cause) => Err(format!("{cause}. Let the proxy pass OPTIONS on")),
    };
    allowed
        .map(|()| "pages on any origin may connect")
        .map_err(|cause| format!("the preflight fails: {cause}"))
}

fn allows_any_origin(headers: &HeaderMap) -> Result<(), &'static str> {
    match headers.get_all(header::ACCESS_CONTROL_ALLOW_ORIGIN).iter().collect::<Vec<_>>()[..] {
        [allowed] if allowed == "*" || allowed == ORIGIN => Ok(()),
        [] => Err("Access-Control-Allow-Origin is missing. Let the proxy pass it on"),
        [_] => Err(
            "Access-Control-Allow-Origin names one origin only. Let the proxy pass flagcast's on",
        ),
        _ => Err(
            "Access-Control-Allow-Origin comes twice. Don't add it in the proxy; flagcast sends it",
        ),
    }
}

/// Browsers speak HTTP/2 only over TLS, so only there is its absence a fault.
pub async fn http2(client: &Client, route: &Url, report: &mut Report) {
    const WHY: &str = "no HTTP/2, so a browser's seventh tab hangs: it opens six HTTP/1 connections \
                       to a host at most. Switch on HTTP/2 where TLS ends";
    match client.open_as_is(request(route, Method::GET), TIMEOUT).await {
        Err(_) if !route.is_https() => report.note("HTTP/2", WHY),
        answer => drop(report.add("HTTP/2", answer.map(|_| "it is spoken").map_err(|_| WHY))),
    }
}
