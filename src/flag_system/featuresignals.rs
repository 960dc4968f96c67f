//! FeatureSignals' stream, and its webhooks.

use std::time::Duration;

use ring::hmac;
use serde_json::json;

use super::{
    event_scope::EventScope,
    sse::{Frame, quoted},
    stream_rules::StreamRules,
};
use crate::{
    change::{Details, EnvironmentKey, Stored, Time},
    support::text,
};

pub const SIGNATURE_HEADER: &str = "x-featuresignals-signature";

/// Its API clears its cache on the same notification that we hear. A client that refetches before
/// that gets the old value, and keeps it.
pub fn rules() -> StreamRules {
    StreamRules {
        repeat_after: Some(Duration::from_secs(1)),
        repeats_fresh_change: true,
        ..StreamRules::default()
    }
}

/// It has no id: a client that was cut off just after it has yet to be brought up to date.
pub fn connected(key: &EnvironmentKey) -> Frame {
    Frame::event_without_id("connected", format_args!(r#"{{"env_id":{}}}"#, quoted(key.as_str())))
}

pub fn event(key: &EnvironmentKey, scope: EventScope) -> Frame {
    let details = match scope {
        EventScope::Change(stored) => &stored.change.details,
        _ => &Details::default(),
    };
    let [key, flag, action] =
        [key.as_str(), details.flag_id_or_key(), details.action()].map(quoted);
    let data =
        format!(r#"{{"type":"flag_update","env_id":{key},"flag_id":{flag},"action":{action}}}"#);
    Frame::event(scope.id(), "flag-update", data)
}

pub fn webhook_body(key: &EnvironmentKey, stored: &Stored) -> String {
    let details = &stored.change.details;
    json!({
        "id": stored.id().to_string(),
        "type": format!("flag.{}", details.action()),
        "env_id": key.as_str(),
        "flag_id": details.flag_id_or_key(),
        "action": details.action(),
        "org_id": details.org_id.as_deref().unwrap_or_default(),
        "sent_at": Time::now().iso().to_string(),
    })
    .to_string()
}

pub fn sign(secret: &str, body: &str) -> String {
    let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()), body.as_bytes());
    format!("sha256={}", text::hex(tag.as_ref()))
}
