//! Who is calling. No refusal repeats what the caller sent.

use std::borrow::Cow;

use http::{StatusCode, header, request::Parts};
use percent_encoding::percent_decode_str;

use super::{
    Server,
    reply::{self, Refusal, WithHeader},
};
use crate::{
    access::{self, ClientKey, KeyId},
    change::EnvironmentKey,
    settings::Token,
};

/// The holder of a client key.
pub struct Caller {
    pub environment: EnvironmentKey,
    pub key: KeyId,
    /// The start of the key, for the tail.
    pub hint: String,
}

pub fn publisher(server: &Server, request: &Parts) -> Result<(), Refusal> {
    if authorization(request).is_some_and(|secret| is_publisher_token(server, secret)) {
        return Ok(());
    }
    let detail = "the token is missing or wrong; send the node's SSE_AUTHENTICATION_TOKEN as \
                  \"Authorization: Token <token>\"";
    Err(unauthorized("Token", detail))
}

pub fn client(server: &Server, request: &Parts) -> Result<Caller, Refusal> {
    let access = server.access.current();
    let caller = presented(request).find_map(|secret| {
        let (environment, key) = access.owner(&ClientKey::new(&secret))?;
        let hint = access::hint(&String::from_utf8_lossy(&secret));
        Some(Caller { environment: environment.clone(), key, hint })
    });
    caller.ok_or_else(|| {
        let detail = "the client key is missing or unknown; send one from the config file in \
                      X-API-Key, \"Authorization: Bearer\", ?api_key= or ?token=";
        unauthorized("Bearer", detail)
    })
}

/// For the open routes, where only a private environment needs a key.
pub fn reader(
    server: &Server,
    request: &Parts,
    environment: &EnvironmentKey,
) -> Result<Option<KeyId>, Refusal> {
    if server.access.current().admits(environment, None) {
        return Ok(None);
    }
    let caller = client(server, request)?;
    if caller.environment == *environment { Ok(Some(caller.key)) } else { Err(other_environment()) }
}

pub fn admin(server: &Server, request: &Parts) -> Result<(), Refusal> {
    let is_admin_token = |secret: &[u8]| {
        server
            .config
            .admin_token
            .as_ref()
            .is_some_and(|token| token.matches(&Token::presented(secret)))
    };
    if presented(request).any(|secret| is_admin_token(&secret)) {
        Ok(())
    } else if client(server, request).is_ok()
        || presented(request).any(|secret| is_publisher_token(server, &secret))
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

fn is_publisher_token(server: &Server, secret: &[u8]) -> bool {
    let presented = Token::presented(secret);
    let is_current = server.config.token.current().matches(&presented);
    is_current
        | server.config.previous_token.as_ref().is_some_and(|token| token.matches(&presented))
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
