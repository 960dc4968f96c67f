//! `/identities/`: passed on to Flagsmith, or evaluated from the copy.

use http::{Method, StatusCode};

use super::{
    credentials::SdkCaller,
    forward::{self, MAX_BODY_BYTES},
    reply,
};
use crate::{
    api::{
        accepted::Accepted,
        body,
        call::{Answer, Call},
        mirrored::no_copy,
    },
    flag_system::{Identities, flagsmith::IdentityRequest},
    transport::{Reply, Response},
};

pub fn handle(call: &Call, caller: SdkCaller) -> Answer {
    if caller.mirror.upstream.options.identities == Identities::Forward {
        return forward::handle(call, caller);
    }
    let accepted = reply::accepted(call.request);
    if call.request.method != Method::POST {
        let request = IdentityRequest::from_query(call.request.uri.query().unwrap_or_default());
        let request = request.ok_or_else(|| reply::detail(StatusCode::OK, "Missing identifier"))?;
        return Ok(Response::deferred(async move |_| evaluate(request, &caller, &accepted).await));
    }
    body::check_length(call.request, MAX_BODY_BYTES).map_err(Reply::from)?;
    Ok(Response::deferred(async move |body| {
        match body::collect(body, MAX_BODY_BYTES)
            .await
            .map(|body| IdentityRequest::from_body(&body))
        {
            Ok(Ok(request)) => evaluate(request, &caller, &accepted).await,
            Ok(Err(errors)) => reply::json(StatusCode::BAD_REQUEST, errors.to_string()),
            Err(fault) => fault.into(),
        }
    }))
}

async fn evaluate(request: IdentityRequest, caller: &SdkCaller, accepted: &Accepted) -> Reply {
    let Some((answers, snapshot)) = caller.copy().await else { return no_copy() };
    match snapshot.engine.identity_body(request, caller.key) {
        Some(body) => reply::from_copy(accepted, &accepted.encode(body), &answers),
        None => reply::feature_not_found(),
    }
}
