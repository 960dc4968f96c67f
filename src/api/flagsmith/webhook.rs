//! `/hooks/flagsmith`: a signed webhook makes the mirrors that it may concern fetch at once. It
//! announces nothing by itself.

use http::StatusCode;

use crate::{
    api::{
        body,
        call::{Answer, Call},
        reply,
    },
    flag_system::flagsmith::webhook,
    mirror::Mirrors,
    transport::{Reply, Response},
};

const MAX_BODY_BYTES: usize = 1 << 20;

pub fn handle(call: &Call) -> Answer {
    let signature = call.request.headers.get(webhook::SIGNATURE_HEADER).cloned();
    let signature = signature.ok_or_else(unauthorized)?;
    body::check_length(call.request, MAX_BODY_BYTES).map_err(Reply::from)?;
    let mirrors = call.services.mirrors.clone();
    Ok(Response::deferred(async move |body| match body::collect(body, MAX_BODY_BYTES).await {
        Ok(body) => verify_and_hint(&mirrors, &body, signature.as_bytes()),
        Err(fault) => fault.into(),
    }))
}

fn verify_and_hint(mirrors: &Mirrors, body: &[u8], signature: &[u8]) -> Reply {
    let mut keys = mirrors.keys();
    let mut secrets: Vec<_> =
        keys.iter().filter_map(|(key, _)| key.upstream.options.webhook_secret.clone()).collect();
    secrets.sort_unstable();
    secrets.dedup();
    let Some(secret) = secrets.into_iter().find(|it| webhook::is_signed(it, body, signature))
    else {
        return unauthorized();
    };
    keys.retain(|(key, _)| key.upstream.options.webhook_secret.as_ref() == Some(&secret));
    let payload = serde_json::from_slice(body).unwrap_or_default();
    for (_, mirror) in keys {
        if mirror
            .document()
            .as_ref()
            .and_then(|it| it.flagsmith())
            .is_none_or(|it| webhook::may_concern(&payload, &it.engine))
        {
            mirror.hint();
        }
    }
    reply::json(StatusCode::OK, r#"{"status":"ok"}"#)
}

fn unauthorized() -> Reply {
    let detail = "X-Flagsmith-Signature is missing or wrong; give the webhook in Flagsmith the \
                  upstream's webhook_secret";
    reply::error(StatusCode::UNAUTHORIZED, "unauthorized", detail)
}
