//! Who is calling. No refusal repeats what the caller sent.

use std::borrow::Cow;

use http::{StatusCode, header, request::Parts};
use percent_encoding::percent_decode_str;

use super::{
    call::Call,
    mirrored,
    reply::{self, Refusal},
};
use crate::{
    access::{self, Caller, ClientKey},
    flag_system::UpstreamKind,
    support::token::Token,
    transport::WithHeader,
};

pub fn publisher(call: &Call) -> Result<(), Refusal> {
    if authorization(call.request).is_some_and(|secret| is_publisher_token(call, secret)) {
        return Ok(());
    }
    if call.services.config.token.is_none() {
        return Err(unauthorized(
            "Token",
            "this node has no SSE_AUTHENTICATION_TOKEN, so nobody can publish",
        ));
    }
    let detail = "the token is missing or wrong; send the node's SSE_AUTHENTICATION_TOKEN as \
                  \"Authorization: Token <token>\"";
    Err(unauthorized("Token", detail))
}

pub fn client(call: &Call) -> Result<Caller, Refusal> {
    let access = call.services.access.current();
    let caller = presented(call.request).find_map(|secret| {
        let (environment, key) = access.owner(&ClientKey::new(&secret))?;
        let hint = access::hint(&String::from_utf8_lossy(&secret));
        Some(Caller { environment: environment.clone(), key: Some(key), hint })
    });
    // Flagsmith's client-side key is public, and opens the same values on the mirror's routes.
    let of_mirror = |secret: Cow<[u8]>| {
        let key = str::from_utf8(&secret).ok()?;
        let environment =
            call.services.mirrors.of(UpstreamKind::Flagsmith, key)?.environment()?.clone();
        access.admits(&environment, None).then(|| Caller {
            environment,
            key: None,
            hint: access::hint(key),
        })
    };
    caller.or_else(|| presented(call.request).find_map(of_mirror)).ok_or_else(|| {
        // SDKs retry after a 503, and some give up for good after a 401.
        let has_key = presented(call.request).next().is_some();
        if has_key && call.services.mirrors.may_get_more_environments() {
            return mirrored::no_copy().into();
        }
        let detail = "the client key is missing or unknown; send one from the config file in \
                      X-API-Key, \"Authorization: Bearer\", ?api_key= or ?token=";
        unauthorized("Bearer", detail)
    })
}

/// For the routes whose path names the environment. Only a private one needs a key.
pub fn key_if_private(call: &Call) -> Result<Caller, Refusal> {
    let environment = call.environment_key()?;
    if call.services.access.current().admits(&environment, None) {
        return Ok(Caller { environment, key: None, hint: String::new() });
    }
    Some(client(call)?)
        .filter(|caller| caller.environment == environment)
        .ok_or_else(other_environment)
}

pub fn admin(call: &Call) -> Result<(), Refusal> {
    let is_admin_token = |secret: &[u8]| {
        call.services
            .config
            .admin_token
            .as_ref()
            .is_some_and(|token| token.matches(&Token::presented(secret)))
    };
    if presented(call.request).any(|secret| is_admin_token(&secret)) {
        Ok(())
    } else if client(call).is_ok()
        || presented(call.request).any(|secret| is_publisher_token(call, &secret))
    {
        Err(forbidden("only the node's FLAGCAST_ADMIN_TOKEN opens this route"))
    } else {
        Err(unauthorized(
            "Bearer",
            "send the node's FLAGCAST_ADMIN_TOKEN in \"Authorization: Bearer\" or ?token=",
        ))
    }
}

pub fn other_environment() -> Refusal {
    forbidden("this client key belongs to another environment")
}

fn forbidden(detail: &str) -> Refusal {
    reply::error(StatusCode::FORBIDDEN, "forbidden", detail).into()
}

fn unauthorized(scheme: &'static str, detail: &str) -> Refusal {
    reply::error(StatusCode::UNAUTHORIZED, "unauthorized", detail)
        .with(header::WWW_AUTHENTICATE, scheme)
        .into()
}

fn is_publisher_token(call: &Call, secret: &[u8]) -> bool {
    let presented = Token::presented(secret);
    let is_current = call
        .services
        .config
        .token
        .as_ref()
        .is_some_and(|token| token.current().matches(&presented));
    is_current
        | call
            .services
            .config
            .previous_token
            .as_ref()
            .is_some_and(|token| token.matches(&presented))
}

fn authorization(request: &Parts) -> Option<&[u8]> {
    let mut words =
        request.headers.get(header::AUTHORIZATION)?.as_bytes().splitn(2, u8::is_ascii_whitespace);
    let (scheme, secret) = (words.next()?, words.next()?);
    (scheme.eq_ignore_ascii_case(b"token") || scheme.eq_ignore_ascii_case(b"bearer"))
        .then(|| secret.trim_ascii())
}

/// Everything that may be a key. A gateway can add a credential of its own beside the client's.
fn presented(request: &Parts) -> impl Iterator<Item = Cow<'_, [u8]>> {
    let in_headers = request.headers.get("x-api-key").map(|key| key.as_bytes());
    let in_query = ["api_key=", "token="].into_iter().filter_map(|name| {
        request.uri.query()?.split('&').find_map(|pair| pair.strip_prefix(name))
    });
    // A `+` is a space to one program, and itself to another.
    let spellings = in_query.flat_map(|key| {
        [key, &key.replace('+', " ")].map(|key| Cow::Owned(percent_decode_str(key).collect()))
    });
    in_headers.into_iter().chain(authorization(request)).map(Cow::Borrowed).chain(spellings)
}
