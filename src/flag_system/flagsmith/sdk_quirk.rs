//! How Flagsmith's SDKs treat their streams.

use std::time::Duration;

use crate::flag_system::stream_rules::StreamRules;

/// The JavaScript SDK ignores an event that comes while it is fetching.
const REPEAT_AFTER: Duration = Duration::from_secs(2);
/// For the SDKs that don't keep a stream open.
const SHORT_STREAM: Duration = Duration::from_secs(30);

/// How a client treats its stream.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SdkQuirk {
    /// Reads events as they come, and reconnects when the stream ends.
    None,
    /// Flutter opens a new stream every 29 s, and only then, and never closes the old one.
    ReopensOnTimer,
    /// Ruby reads the stream only once the response has ended.
    ReadsAtEnd,
}

impl SdkQuirk {
    pub fn rules(self) -> StreamRules {
        StreamRules {
            repeat_after: Some(REPEAT_AFTER),
            repeats_fresh_change: false,
            max_age: (self != Self::None).then_some(SHORT_STREAM),
            reconnects_on_timer: self == Self::ReopensOnTimer,
            ends_after_change: self == Self::ReadsAtEnd,
            fetches_on_start: true,
        }
    }

    pub fn of(user_agent: &[u8]) -> Self {
        if user_agent.starts_with(b"Dart/") {
            Self::ReopensOnTimer
        } else if user_agent.starts_with(b"Faraday v") {
            Self::ReadsAtEnd
        } else {
            Self::None
        }
    }
}
