//! What the routes of every mirrored flag system share: forwarding, and the 503s.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, Method, header};

use super::{
    accepted::Accepted,
    body,
    call::{Answer, Call},
    reply,
};
use crate::{
    client::Url,
    mirror::{ForwardError, Mirror},
    transport::{Reply, Response, WithHeader},
};

/// flagcast's own credentials, which are none of the flag API's business.
const OWN_PARAMETERS: [&str; 2] = ["api_key=", "token="];

/// How one flag system's requests are passed on.
pub struct Forwarding {
    pub max_body_bytes: usize,
    pub request_headers: fn(&HeaderName) -> bool,
    pub answer_headers: &'static [&'static str],
}

impl Forwarding {
    /// Make `url` from the route's own path, so that no spelling of the request's can lead elsewhere.
    /// A failure is a 503, never an answer from the copy.
    pub fn send(
        &'static self,
        call: &Call,
        mirror: Arc<Mirror>,
        url: &Url,
        key: HeaderMap,
        accepted: Accepted,
    ) -> Answer {
        body::check_length(call.request, self.max_body_bytes).map_err(Reply::from)?;
        let pairs = call.request.uri.query().into_iter().flat_map(|query| query.split('&'));
        let query: Vec<_> =
            pairs.filter(|pair| !OWN_PARAMETERS.iter().any(|own| pair.starts_with(own))).collect();
        let url = url
            .with_query(&query.join("&"))
            .ok_or_else(|| body::invalid("the query can't be read"))?;

        let method = &call.request.method;
        let mut request =
            url.request(if method == Method::HEAD { Method::GET } else { method.clone() }, "");
        for (name, value) in
            call.request.headers.iter().filter(|(name, _)| (self.request_headers)(name))
        {
            request.headers_mut().entry(name).or_insert(value.clone());
        }
        request.headers_mut().extend(key);
        Ok(Response::deferred(async move |body| {
            *request.body_mut() = match body::collect(body, self.max_body_bytes).await {
                Ok(body) => body.into(),
                Err(fault) => return fault.into(),
            };
            match mirror.forward(request).await {
                Ok(answer) => self.pass_back(answer, &accepted),
                Err(error @ ForwardError::TooMany) => unavailable("too_many_forwards", error),
                Err(error) => unavailable("flag_api_unavailable", error),
            }
        }))
    }

    fn pass_back(&self, answer: http::Response<Bytes>, accepted: &Accepted) -> Reply {
        let (head, body) = answer.into_parts();
        let mut reply = accepted.pass_on(head.status, body);
        for name in self.answer_headers {
            if let Some(value) = head.headers.get(*name) {
                reply.headers_mut().insert(*name, value.clone());
            }
        }
        reply
    }
}

pub fn no_copy() -> Reply {
    unavailable("no_copy", "this node has no current copy of the environment; its log says why")
}

fn unavailable(code: &str, detail: impl ToString) -> Reply {
    reply::unavailable(code, detail).with(header::ACCESS_CONTROL_EXPOSE_HEADERS, "Retry-After")
}
