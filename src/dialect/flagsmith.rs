//! Flagsmith's real-time stream, and the habits of its SDKs.

use serde_json::value::RawValue;

use super::Frame;
use crate::change::{Stored, Time};

/// The JavaScript SDK ignores an event that comes while it is fetching. So an event that follows
/// another by less than this is sent once more, this much later.
pub const REPEAT_AFTER_MILLIS: u64 = 2000;

/// How long a stream lasts for the SDKs whose [`Habit`] is not to keep one.
pub const SHORT_STREAM_MILLIS: u64 = 30_000;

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

/// How a client treats its stream.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Habit {
    /// Reads events as they come, and reconnects when the stream ends.
    Streams,
    /// Flutter opens a new stream every 29 s, and only then, and never closes the old one.
    ReopensOnTimer,
    /// Ruby reads the stream only once the response has ended.
    ReadsAtEnd,
}

impl Habit {
    pub fn of(user_agent: &[u8]) -> Self {
        if user_agent.starts_with(b"Dart/") {
            Self::ReopensOnTimer
        } else if user_agent.starts_with(b"Faraday v") {
            Self::ReadsAtEnd
        } else {
            Self::Streams
        }
    }
}
