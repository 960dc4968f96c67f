//! Flipswitch's stream.

use super::{
    event_scope::EventScope,
    sse::{Frame, quoted},
};
use crate::change::{Details, Time};

const DEFAULT_REASON: &str = "segment-modified";

/// Flipswitch names flags by key, so a change with only a flag's id is sent as environment-wide.
pub fn event(scope: EventScope) -> Frame {
    let details = match scope {
        EventScope::Change(stored) => &stored.change.details,
        _ => &Details::default(),
    };
    let (name, field, text) = match &details.flag_key {
        Some(flag) => ("flag-updated", "flagKey", flag.as_str()),
        None => ("config-updated", "reason", details.reason.as_deref().unwrap_or(DEFAULT_REASON)),
    };
    let time = scope.latest().map_or_else(Time::now, |stored| stored.change.updated_at);
    let data = format!(r#"{{"{field}":{},"timestamp":"{}"}}"#, quoted(text), time.iso());
    Frame::event(scope.id(), name, data)
}
