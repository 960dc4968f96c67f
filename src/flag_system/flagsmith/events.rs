//! The events of Flagsmith's real-time stream.

use serde_json::value::RawValue;

use crate::{
    change::Time,
    flag_system::{event_scope::EventScope, sse::Frame},
};

/// SDKs refetch only if the time is newer than their copy, so it is the greatest one so far.
pub fn event(scope: EventScope) -> Frame {
    let Some(greatest) = scope.greatest() else { return Frame::NOTHING };
    Frame::event(scope.id(), "environment_updated", format_args!(r#"{{"updated_at": {greatest}}}"#))
}

/// The time in an event's data, read without rounding.
pub fn time_in(data: &str) -> Option<Time> {
    #[derive(serde::Deserialize)]
    struct Data<'a> {
        #[serde(borrow)]
        updated_at: &'a RawValue,
    }
    serde_json::from_str::<Data>(data).ok()?.updated_at.get().trim_matches('"').parse().ok()
}
