//! The routes that only Flagsmith can answer.

use std::sync::Arc;

use bytes::Bytes;
use http::{Request, StatusCode, header, request::Parts};

use super::reply;
use crate::{
    api::{
        call::{Answer, Call},
        mirrored::{Forwarding, Purpose, forward, no_copy},
        reply::Refusal,
    },
    change::Time,
    flag_system::flagsmith::{self, KeyKind},
    identities::SdkCaller,
};

pub static FORWARDING: Forwarding = Forwarding {
    max_body_bytes: 256 << 10,
    request_headers: |name| {
        [header::CONTENT_TYPE, header::USER_AGENT].contains(name)
            || name.as_str().starts_with("flagsmith-")
    },
    answer_headers: &[flagsmith::TIME_HEADER, "retry-after"],
};

pub fn usage(call: &Call, caller: SdkCaller) -> Answer {
    let request = request(call.request, call.route_path, &caller)?;
    FORWARDING.send(call, request, (caller.mirror, Purpose::Usage), reply::accepted(call.request))
}

/// What Flagsmith stores is remembered too.
pub fn traits(call: &Call, caller: SdkCaller) -> Answer {
    let (request, accepted) =
        (request(call.request, call.route_path, &caller)?, reply::accepted(call.request));
    let identities = Arc::clone(&call.services.identities);
    let sent_at = (!call.route_path.ends_with("/increment-value")).then(Time::now);
    FORWARDING.with_body(call, move |body| async move {
        // Apart from the connection, since Flagsmith stores them also if the client goes away.
        let storing = tokio::spawn(async move {
            let answer =
                forward(&caller.mirror, Purpose::Other, request.map(|_| body.clone())).await?;
            if answer.status().is_success() {
                identities.note_stored(
                    &caller,
                    flagsmith::stored_by(&body, answer.body()),
                    sent_at,
                );
            }
            Ok::<_, Refusal>(answer)
        });
        match storing.await.unwrap_or_else(|_| Err(no_copy().into())) {
            Ok(answer) => FORWARDING.pass_back(answer, &accepted),
            Err(refusal) => *refusal,
        }
    })
}

/// Flagsmith would show a server-only feature's to a client-side key.
pub fn multivariate_options(call: &Call, caller: SdkCaller) -> Answer {
    let document = caller.mirror.document().ok_or_else(no_copy)?;
    let is_shown = |id: &i64| {
        caller.key == KeyKind::Server
            || document.flagsmith().is_some_and(|it| it.engine.shows_to_clients(*id))
    };
    let id = call.parameter.parse().ok().filter(is_shown);
    let id = id.ok_or_else(|| reply::detail(StatusCode::NOT_FOUND, "Not found."))?;
    let request =
        request(call.request, &call.route_path.replace("{id}", &id.to_string()), &caller)?;
    FORWARDING.send(call, request, (caller.mirror, Purpose::Other), reply::accepted(call.request))
}

pub fn request(given: &Parts, path: &str, caller: &SdkCaller) -> Result<Request<Bytes>, Refusal> {
    let url = caller.mirror.key().upstream.url.route(&format!("{path}/"), flagsmith::API_PREFIX);
    FORWARDING.request(given, &url, caller.key_header().ok_or_else(no_copy)?)
}
