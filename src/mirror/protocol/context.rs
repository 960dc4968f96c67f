//! The node's clocks during one step, and what the step has decided so far.

use tokio::time::Instant;

use super::{
    ids::NodeId,
    messages::{Action, Heartbeat},
};
use crate::change::Time;

pub struct Context {
    pub node: NodeId,
    /// With the embedded store, any other node is an earlier run of this one.
    pub is_shared: bool,
    pub now: Instant,
    /// It may jump, and differ from that of other nodes.
    pub time: Time,
    pub rng: fastrand::Rng,
    pub actions: Vec<Action>,
    /// When the next step is due, if nothing happens before.
    pub wake_at: Instant,
    /// The news for the next heartbeat.
    pub heartbeat: Heartbeat,
    last_number: u64,
}

impl Context {
    pub fn new(node: NodeId, is_shared: bool, now: Instant) -> Self {
        Self {
            node,
            is_shared,
            now,
            time: Time::default(),
            rng: fastrand::Rng::with_seed(node.0),
            actions: Vec::new(),
            wake_at: now,
            heartbeat: Heartbeat::default(),
            last_number: 0,
        }
    }

    /// If it has not, there is another step then.
    pub fn has_come(&mut self, moment: Instant) -> bool {
        if moment > self.now {
            self.wake_at = self.wake_at.min(moment);
        }
        moment <= self.now
    }

    /// It only grows on this node, and another node is most unlikely to pick the same.
    pub fn next_number(&mut self) -> u64 {
        self.last_number = self.time.as_micros().max(self.last_number + 1);
        self.last_number
    }
}
