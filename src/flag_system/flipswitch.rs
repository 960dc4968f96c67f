//! Flipswitch's stream.

use super::{
    event_scope::EventScope,
    sse::{Frame, quoted},
};
use crate::change::{Details, Time};

const DEFAULT_REASON: &str = "segment-modified";

/// It has no use for a flag's id, so a change that gives only that is environment-wide.
pub fn event(subject: EventScope) -> Frame {
    let details = match subject {
        EventScope::Change(stored) => &stored.change.details,
        _ => &Details::default(),
    };
    let (name, field, text) = match &details.flag_key {
        Some(flag) => ("flag-updated", "flagKey", flag.as_str()),
        None => ("config-updated", "reason", details.reason.as_deref().unwrap_or(DEFAULT_REASON)),
    };
    let time = subject.latest().map_or_else(Time::now, |stored| stored.change.updated_at);
    let data = format!(r#"{{"{field}":{},"timestamp":"{}"}}"#, quoted(text), time.iso());
    Frame::event(subject.id(), name, data)
}
