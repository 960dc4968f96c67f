//! What the routes of every mirrored flag system share: forwarding, and the 503s.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, Method, Request, header, request::Parts};

use super::{
    accepted::Accepted,
    body,
    call::{Answer, Call},
    reply::{self, Refusal},
};
use crate::{
    mirror::{Incident, Mirror},
    outbound::Url,
    transport::{Reply, Response, WithHeader},
    upstream::{ForwardError, Priority},
};

/// flagcast's own credentials, which are none of the flag API's business.
const OWN_PARAMETERS: [&str; 2] = ["api_key=", "token="];

/// How one flag system's requests are passed on.
pub struct Forwarding {
    pub max_body_bytes: usize,
    pub request_headers: fn(&HeaderName) -> bool,
    pub answer_headers: &'static [&'static str],
}

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    /// A failure may leave the client on old values.
    Flags,
    Other,
    Usage,
}

impl Forwarding {
    pub fn send(
        &'static self,
        call: &Call,
        request: Request<Bytes>,
        (mirror, purpose): (Arc<Mirror>, Purpose),
        accepted: Accepted,
    ) -> Answer {
        self.with_body(call, move |body| async move {
            let answer = forward(&mirror, purpose, request.map(|_| body)).await;
            answer.map_or_else(|refusal| *refusal, |answer| self.pass_back(answer, &accepted))
        })
    }

    /// Reads the request's body, within the limit.
    pub fn with_body<F: Future<Output = Reply> + Send + 'static>(
        &self,
        call: &Call,
        reply: impl FnOnce(Bytes) -> F + Send + 'static,
    ) -> Answer {
        let max_bytes = self.max_body_bytes;
        body::check_length(call.request, max_bytes).map_err(Reply::from)?;
        Ok(Response::deferred(async move |body| match body::collect(body, max_bytes).await {
            Ok(body) => reply(body.into()).await,
            Err(fault) => fault.into(),
        }))
    }

    /// It has no body yet. Make `url` from the route's own path, so that no spelling of the request's
    /// can lead elsewhere.
    pub fn request(
        &self,
        given: &Parts,
        url: &Url,
        key: HeaderMap,
    ) -> Result<Request<Bytes>, Refusal> {
        let pairs = given.uri.query().into_iter().flat_map(|query| query.split('&'));
        let query: Vec<_> =
            pairs.filter(|pair| !OWN_PARAMETERS.iter().any(|own| pair.starts_with(own))).collect();
        let url = url
            .with_query(&query.join("&"))
            .ok_or_else(|| body::invalid("the query can't be read"))?;
        let method = if given.method == Method::HEAD { Method::GET } else { given.method.clone() };
        let mut request = url.request(method, "");
        for (name, value) in &self.headers_of(given) {
            request.headers_mut().entry(name).or_insert(value.clone());
        }
        request.headers_mut().extend(key);
        Ok(request)
    }

    /// Those that go on to the flag API.
    pub fn headers_of(&self, given: &Parts) -> HeaderMap {
        let headers = given.headers.iter().filter(|(name, _)| (self.request_headers)(name));
        headers.map(|(name, value)| (name.clone(), value.clone())).collect()
    }

    pub fn pass_back(&self, answer: http::Response<Bytes>, accepted: &Accepted) -> Reply {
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

/// The request waits for its turn. A failure is a 503.
pub async fn forward(
    mirror: &Mirror,
    purpose: Purpose,
    request: Request<Bytes>,
) -> Result<http::Response<Bytes>, Refusal> {
    let priority = if purpose == Purpose::Usage { Priority::Usage } else { Priority::Client };
    mirror.forwarder().forward(priority, request).await.map_err(|error| {
        if purpose == Purpose::Flags {
            mirror.report(Incident::Failure, 1);
        }
        let code = match error {
            ForwardError::TooMany | ForwardError::NoTurn => "too_many_forwards",
            ForwardError::Failed => "flag_api_unavailable",
        };
        unavailable(code, error).into()
    })
}

pub fn no_copy() -> Reply {
    unavailable("no_copy", "this node has no copy of the environment; its log says why")
}

fn unavailable(code: &str, detail: impl ToString) -> Reply {
    reply::unavailable(code, detail).with(header::ACCESS_CONTROL_EXPOSE_HEADERS, "Retry-After")
}
