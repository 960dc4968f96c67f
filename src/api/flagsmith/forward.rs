//! The routes that only Flagsmith can answer, since the copy lacks stored traits.

use http::{HeaderMap, HeaderValue, header};

use super::{credentials::SdkCaller, reply};
use crate::{
    api::{
        call::{Answer, Call},
        mirrored::{Forwarding, no_copy},
    },
    flag_system::flagsmith::{self, KeyKind},
};

pub const MAX_BODY_BYTES: usize = 256 << 10;

static FORWARDING: Forwarding = Forwarding {
    max_body_bytes: MAX_BODY_BYTES,
    request_headers: |name| name == header::CONTENT_TYPE || name.as_str().starts_with("flagsmith-"),
    answer_headers: &[flagsmith::TIME_HEADER, "retry-after"],
};

/// The request goes with a key of the caller's own kind, so a client gains nothing by it.
pub fn handle(call: &Call, SdkCaller { mirror, key }: SdkCaller) -> Answer {
    let url = mirror.upstream.url.route(&format!("{}/", call.route_path), flagsmith::API_PREFIX);
    let key = match key {
        KeyKind::Server => mirror.upstream.key.headers(),
        KeyKind::Client => {
            let key = mirror.environment().and_then(|key| HeaderValue::try_from(key.as_str()).ok());
            HeaderMap::from_iter([(mirror.kind().key_header(), key.ok_or_else(no_copy)?)])
        }
    };
    FORWARDING.send(call, mirror, &url, key, reply::accepted(call.request))
}
