//! Which redirects are safe to follow. No I/O.

use bytes::Bytes;
use http::{Method, Request, Response, StatusCode, Uri, header};

use super::{
    error::ClientError,
    url::{HasOwnQuery, has_credentials, origin},
};

/// Where to send the same request next, if the answer is a redirect.
pub fn target<B>(
    request: &Request<Bytes>,
    answer: &Response<B>,
) -> Result<Option<Uri>, ClientError> {
    let status = answer.status();
    let Some(location) = answer.headers().get(header::LOCATION).filter(|_| status.is_redirection())
    else {
        return Ok(None);
    };
    let (from, is_read) = (request.uri(), request.method() == Method::GET);
    let refusal = |why: String| {
        ClientError::Failed(format!("it redirects ({status}) {why}; give flagcast the final URL"))
    };
    let to = resolve(from, &String::from_utf8_lossy(location.as_bytes()));
    let to = to.ok_or_else(|| refusal("to something that is no HTTP URL".into()))?;
    let is_downgrade = from.scheme_str() == Some("https") && to.scheme_str() == Some("http");
    let is_public = is_read
        && !has_credentials(request.headers())
        && request.extensions().get::<HasOwnQuery>().is_none();
    if !is_read && [StatusCode::FOUND, StatusCode::SEE_OTHER].contains(&status) {
        Err(refusal("and so would lose the request's body".into()))
    } else if origin(from) == origin(&to) || is_upgrade(from, &to) || (is_public && !is_downgrade) {
        Ok(Some(to))
    } else {
        Err(refusal(format!("to {}, and no key or body goes to another origin", origin(&to))))
    }
}

/// A gateway may redirect a POST to its login page, whose 200 is no delivery.
pub fn check_arrival<B>(
    first: &Uri,
    request: &Request<Bytes>,
    answer: &Response<B>,
) -> Result<(), ClientError> {
    let is_page = answer
        .headers()
        .get(header::CONTENT_TYPE)
        .is_some_and(|it| it.as_bytes().starts_with(b"text/html"));
    let has_moved =
        first.path().trim_end_matches('/') != request.uri().path().trim_end_matches('/');
    match has_moved && is_page && request.method() != Method::GET {
        true => Err(ClientError::Failed(
            "it redirects to a web page, such as a login; give flagcast the final URL".into(),
        )),
        false => Ok(()),
    }
}

fn resolve(from: &Uri, location: &str) -> Option<Uri> {
    let to = url::Url::parse(&from.to_string()).ok()?.join(location).ok()?;
    let is_plain = ["http", "https"].contains(&to.scheme())
        && to.username().is_empty()
        && to.password().is_none();
    to[..url::Position::AfterQuery].parse().ok().filter(|_| is_plain)
}

/// From port 80 to TLS on port 443 of the same host.
fn is_upgrade(from: &Uri, to: &Uri) -> bool {
    from.authority() == to.authority() && to.port().is_none() && to.scheme_str() == Some("https")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_followed(method: &str, from: &str, has_key: bool, status: u16, to: &str) -> bool {
        let request = Request::builder().method(method).uri(from);
        let request = if has_key { request.header("x-api-key", "k") } else { request };
        let answer = Response::builder().status(status).header("location", to).body(());
        let both = request.body(Bytes::new()).ok().zip(answer.ok());
        both.is_some_and(|(request, answer)| matches!(target(&request, &answer), Ok(Some(_))))
    }

    #[test]
    fn a_key_or_a_body_stays_with_its_origin() {
        for (method, has_key) in [("GET", true), ("POST", false)] {
            for to in ["/b", "http://a:80/b", "https://a/b"] {
                assert!(is_followed(method, "http://a/x", has_key, 308, to), "{to}");
            }
            for to in [
                "http://b/x",
                "//b/x",
                "http://a:81/x",
                "https://a:81/x",
                "http://me@a/",
                "ftp://a",
            ] {
                assert!(!is_followed(method, "http://a/x", has_key, 308, to), "{to}");
            }
        }
        assert!(is_followed("GET", "https://a/x", false, 302, "https://b/x"));
        assert!(!is_followed("GET", "https://a/x", false, 302, "http://a/x"));
        assert!(!is_followed("POST", "https://a/x", false, 302, "/login"));
    }
}
