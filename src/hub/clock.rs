//! The hub's unit of time. Whole milliseconds keep a subscriber small.

use std::time::Duration;

/// Milliseconds since the hub started, or a span of them.
pub type Millis = u64;

pub const NEVER: Millis = Millis::MAX;

pub fn millis(duration: Duration) -> Millis {
    duration.as_millis().try_into().unwrap_or(NEVER)
}
