//! What the hub must do for a kind of client, beyond writing it each change.

use std::time::Duration;

/// The default suits a client that reads events as they come, and reconnects when its stream ends.
#[derive(Clone, Copy, Default)]
pub struct StreamRules {
    /// An event that follows another by less than this is sent once more, this much later.
    pub repeat_after: Option<Duration>,
    /// The flag API may lag, so the event of any fresh change is sent once more too.
    pub repeats_fresh_change: bool,
    /// The stream ends soon after this age, whatever `MAX_STREAM_AGE` says.
    pub max_age: Option<Duration>,
    /// The client does not reconnect before `max_age`, so its stream should not end sooner.
    pub reconnects_on_timer: bool,
    pub ends_after_change: bool,
    /// A new client needs no event unless the environment has had a change.
    pub fetches_on_start: bool,
}
