//! The events of Flagsmith's real-time stream.

use serde_json::value::RawValue;

use crate::{
    change::{Stored, Time},
    flag_system::sse::Frame,
};

/// SDKs refetch only if the time is newer than their copy, so it is the greatest one so far.
pub fn event(stored: &Stored) -> Frame {
    let data = format_args!(r#"{{"updated_at": {}}}"#, stored.greatest);
    Frame::event(stored.id(), "environment_updated", data)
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
