//! `/identities/`: from the copy and the traits that Flagsmith has stored, or passed on.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, Method, StatusCode, request::Parts};

use super::{
    forward::{self, FORWARDING},
    reply,
};
use crate::{
    api::{
        accepted::Accepted,
        call::{Answer, Call},
        mirrored::{self, Purpose, no_copy},
        reply::Refusal,
    },
    flag_system::{
        IdentityMode,
        flagsmith::{IDENTITIES_ROUTE, IdentityRequest},
    },
    identities::{self, Body, Identities, SdkCaller, Source},
    mirror::Answers,
    transport::{Reply, WithHeader},
};

const TRAITS_HEADER: HeaderName = HeaderName::from_static("flagcast-traits");

struct Incoming {
    caller: SdkCaller,
    accepted: Accepted,
    /// With only the headers that go on to Flagsmith.
    head: Parts,
    body: Bytes,
}

pub fn handle(call: &Call, caller: SdkCaller) -> Answer {
    let (identities, accepted) =
        (Arc::clone(&call.services.identities), reply::accepted(call.request));
    let (mut head, ()) = http::Request::new(()).into_parts();
    (head.method, head.uri) = (call.request.method.clone(), call.request.uri.clone());
    head.headers = FORWARDING.headers_of(call.request);
    FORWARDING
        .with_body(call, move |body| Incoming { caller, accepted, head, body }.reply(identities))
}

impl Incoming {
    async fn reply(self, identities: Arc<Identities>) -> Reply {
        let mirror = &self.caller.mirror;
        let (mode, request) = (mirror.key().upstream.options.identities, self.read());
        // Without a copy, Flagsmith may still answer.
        let may_forward = mode != IdentityMode::Local;
        let answers = match mirror.document() {
            None if may_forward => None,
            _ => mirror.answers_for_refetch().await,
        };
        match (request, answers) {
            (Ok(request), Some(answers)) if mode != IdentityMode::Forward => {
                self.reply_from_copy(&identities, request, answers).await
            }
            (Ok(request), answers) if may_forward => {
                let forwarded = Box::pin(self.forward(Some(&request), answers, Purpose::Flags));
                forwarded.await.unwrap_or_else(|refusal| *refusal)
            }
            // Flagsmith also reads forms, and knows best what is wrong.
            (Err(refusal), answers) if may_forward => {
                Box::pin(self.forward(None, answers, Purpose::Other)).await.unwrap_or(*refusal)
            }
            (Err(refusal), _) => *refusal,
            (Ok(_), _) => no_copy(),
        }
    }

    fn read(&self) -> Result<IdentityRequest, Refusal> {
        if self.head.method == Method::POST {
            let request = IdentityRequest::from_body(&self.body);
            return request
                .map_err(|it| reply::json(StatusCode::BAD_REQUEST, it.to_string()).into());
        }
        let request = IdentityRequest::from_query(self.head.uri.query().unwrap_or_default());
        request.ok_or_else(|| reply::detail(StatusCode::OK, "Missing identifier").into())
    }

    async fn reply_from_copy(
        self,
        identities: &Arc<Identities>,
        request: IdentityRequest,
        answers: Arc<Answers>,
    ) -> Reply {
        let Self { caller, accepted, head, body } = self;
        // Flagsmith reads JSON only as plain UTF-8.
        let is_plain = |body: &Bytes| body.starts_with(b"{\"") && str::from_utf8(body).is_ok();
        let sent: (HeaderMap, _) =
            (head.headers, Some(body).filter(|it| head.method == Method::POST && is_plain(it)));
        let Some(answer) = identities.answer(caller, request, sent, answers).await else {
            return no_copy();
        };
        let reply = match answer.body {
            Body::FromCopy(pieces) => {
                reply::with_time(accepted.reply_in_pieces(&pieces), &answer.answers)
            }
            Body::FromFlagsmith(body) => {
                reply::from_copy(&accepted, &accepted.encode(body), &answer.answers)
            }
            Body::NoSuchFeature => reply::feature_not_found(),
            Body::Refusal(refusal) => FORWARDING.pass_back(refusal, &accepted),
        };
        reply.with(TRAITS_HEADER, answer.source.name())
    }

    async fn forward(
        &self,
        request: Option<&IdentityRequest>,
        earlier: Option<Arc<Answers>>,
        purpose: Purpose,
    ) -> Result<Reply, Refusal> {
        let Self { caller, accepted, head, body } = self;
        let forwarded = forward::request(head, IDENTITIES_ROUTE.trim_end_matches('/'), caller)?;
        let answer =
            mirrored::forward(&caller.mirror, purpose, forwarded.map(|_| body.clone())).await?;
        let agreeing = match earlier.filter(|_| answer.status() == StatusCode::OK) {
            Some(earlier) => {
                identities::time_of_forwarded(caller, request, answer.body(), &earlier).await
            }
            None => None,
        };
        let reply =
            FORWARDING.pass_back(answer, accepted).with(TRAITS_HEADER, Source::Flagsmith.name());
        Ok(match agreeing {
            Some(answers) => reply::with_time(reply, &answers),
            None => reply,
        })
    }
}
