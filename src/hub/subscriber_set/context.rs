//! The time, the settings and the timers that all subscribers of a shard share.

use super::{effects::Effects, timers::Timers};
use crate::hub::{clock::Millis, config::HubConfig, lifetime::NodeState};

/// What all subscribers have in common.
pub struct ShardContext {
    pub now: Millis,
    pub timing: HubConfig,
    pub heartbeat: Millis,
    pub write_timeout: Millis,
    pub spread: Millis,
    pub node_state: NodeState,
    pub timers: Timers,
    pub effects: Effects,
}
