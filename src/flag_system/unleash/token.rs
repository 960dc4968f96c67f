//! A backend token: `<project>:<environment>.<secret>`, where the project may be `*` or `[]`.

use http::StatusCode;
use serde_json::Value;

use crate::{change::EnvironmentKey, support::crypto};

pub const NO_FRONTEND: &str = "flagcast does not serve frontend tokens or /api/frontend yet; send those \
                               clients to Unleash itself, and give flagcast a backend token";
const DIGEST_DIGITS: usize = 12;

pub fn check_token(text: &str) -> Result<&str, &'static str> {
    let token = without_scheme(text);
    match scope(token) {
        None if token.starts_with("user:") => {
            Err("this is a personal access token; create a backend token under API access")
        }
        Some("*:*") => Err("this is an admin token; create a backend token under API access"),
        _ => Ok(token),
    }
}

pub fn without_scheme(header: &str) -> &str {
    let bearer =
        header.trim().split_once(' ').filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
    bearer.map_or(header, |(_, token)| token).trim()
}

/// Tokens of one scope can differ in their projects, so each has an environment of its own.
pub fn environment_key(token: &str) -> Option<EnvironmentKey> {
    let digest = &crypto::short_digest(token.as_bytes())[..DIGEST_DIGITS];
    let named = |scope| EnvironmentKey::new(&format!("{scope}-{digest}")).ok();
    scope(token).and_then(named).or_else(|| named("unleash"))
}

pub fn token_refusal(status: StatusCode, body: &[u8]) -> Option<&'static str> {
    let body: Value = status.is_client_error().then(|| serde_json::from_slice(body).ok())??;
    match (status, body["message"].as_str()?) {
        (StatusCode::UNAUTHORIZED, message) if message.contains("token") => {
            Some("check the url and token")
        }
        (StatusCode::FORBIDDEN, message) if message.contains("token type") => Some(NO_FRONTEND),
        _ => None,
    }
}

/// Up to the first dot after the colon, since a secret may have dots too. Old tokens have no scope.
fn scope(token: &str) -> Option<&str> {
    let colon = token.find(':')?;
    Some(&token[..colon + token[colon..].find('.')?])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_environments_key_has_the_scope_and_nothing_of_the_secret() {
        for (token, start) in [
            ("*:production.s3.cret", "*:production-"),
            ("a.b:dev.s3cret", "a.b:dev-"),
            ("s3cret", "unleash-"),
        ] {
            let key = environment_key(token).map(|key| key.as_str().to_owned()).unwrap_or_default();
            assert_eq!(key.strip_prefix(start).map(str::len), Some(DIGEST_DIGITS), "{key}");
        }
        assert!(environment_key("[]:dev.a") != environment_key("[]:dev.b"));
    }
}
