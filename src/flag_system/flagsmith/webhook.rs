//! Flagsmith's webhooks: their signature, and which environments they may concern.

use ring::hmac;
use serde_json::Value;
use subtle::ConstantTimeEq;

use super::engine::Engine;
use crate::support::text;

pub const SIGNATURE_HEADER: &str = "x-flagsmith-signature";

pub fn is_signed(secret: &str, body: &[u8], signature: &[u8]) -> bool {
    let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()), body);
    text::hex(tag.as_ref()).as_bytes().ct_eq(&signature.trim_ascii().to_ascii_lowercase()).into()
}

/// True unless the payload names another environment or project. A needless fetch costs little.
pub fn may_concern(payload: &Value, engine: &Engine) -> bool {
    let data = &payload["data"];
    let holders = [data, &data["new_state"], &data["previous_state"]];
    let environment = holders.iter().find_map(|holder| holder["environment"]["id"].as_i64());
    let differs =
        |named: Option<i64>, own: Option<i64>| named.zip(own).is_some_and(|(a, b)| a != b);
    !differs(environment, engine.id) && !differs(data["project"]["id"].as_i64(), engine.project_id)
}
