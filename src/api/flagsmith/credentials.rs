//! Which mirror a request's `X-Environment-Key` is for, and with what rights.

use http::StatusCode;

use super::reply;
use crate::{
    access::ClientKey,
    api::{call::Call, credentials, mirrored::no_copy, reply::Refusal},
    flag_system::{
        UpstreamKind::Flagsmith,
        flagsmith::{self, KeyKind},
    },
    identities::SdkCaller,
};

/// A client-side key, a client key of the config file, or a server key.
pub fn any_key(call: &Call) -> Result<SdkCaller, Refusal> {
    let (mirrors, access) = (&call.services.mirrors, call.services.access.current());
    let header = call.request.headers.get(flagsmith::KEY_HEADER);
    let key = header.map(|key| key.as_bytes().trim_ascii()).filter(|key| !key.is_empty());
    let key = key.ok_or_else(missing_key)?;
    if let Some(mirror) = str::from_utf8(key).ok().and_then(|key| mirrors.of(Flagsmith, key)) {
        let is_admitted = mirror.environment().is_some_and(|environment| {
            access.admits(environment, None)
                || credentials::client(call).is_ok_and(|it| it.environment == *environment)
                || access.owner(&ClientKey::new(key)).is_some_and(|(owner, _)| owner == environment)
        });
        return if is_admitted {
            Ok(SdkCaller { mirror, key: KeyKind::Client })
        } else {
            Err(wrong_key())
        };
    }
    if let Some(mirror) = mirrors.with_server_key(Flagsmith, key) {
        return Ok(SdkCaller { mirror, key: KeyKind::Server });
    }
    match access
        .owner(&ClientKey::new(key))
        .and_then(|(owner, _)| mirrors.of(Flagsmith, owner.as_str()))
    {
        Some(mirror) => Ok(SdkCaller { mirror, key: KeyKind::Client }),
        None if !mirrors.may_get_more_environments() || key.starts_with(b"ser.") => {
            Err(wrong_key())
        }
        None => Err(no_copy().into()),
    }
}

pub fn server_key(call: &Call) -> Result<SdkCaller, Refusal> {
    let key = call.request.headers.get(flagsmith::KEY_HEADER);
    if !key.is_some_and(|key| key.as_bytes().trim_ascii().starts_with(b"ser.")) {
        return Err(missing_key());
    }
    Some(any_key(call)?).filter(|caller| caller.key == KeyKind::Server).ok_or_else(wrong_key)
}

/// Flagsmith's two refusals differ in one capital letter.
fn missing_key() -> Refusal {
    reply::detail(StatusCode::FORBIDDEN, "Invalid or missing Environment key").into()
}

fn wrong_key() -> Refusal {
    reply::detail(StatusCode::FORBIDDEN, "Invalid or missing Environment Key").into()
}
