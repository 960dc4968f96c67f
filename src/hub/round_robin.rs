//! Visits everyone who must hear of a change, a few at a time. One pass over them is a round.
//!
//! A round is never restarted. It carries the newest change to whoever is left, and one more round
//! serves those that it had passed. So however fast changes come, the last one reaches everyone
//! within one round's worth of writes.

use crate::store::AckGuard;

/// What a round carries, besides the newest change.
#[derive(Clone, Default)]
pub struct Round {
    pub urgent: bool,
    pub guard: Option<AckGuard>,
}

#[derive(Default)]
pub struct RoundRobin {
    /// Everyone before this place has been visited in the current round.
    pub cursor: u64,
    current: Option<Round>,
    next: Option<Round>,
}

impl RoundRobin {
    /// Returns whether it was idle, and now needs a place in its owner's queue.
    pub fn begin(&mut self, round: Round) -> bool {
        let was_idle = self.current.is_none();
        let continue_round = if self.cursor == 0 { &mut self.current } else { &mut self.next };
        let earlier = continue_round.take().unwrap_or_default();
        let guard = AckGuard::merge(earlier.guard, round.guard);
        *continue_round = Some(Round { urgent: earlier.urgent || round.urgent, guard });
        was_idle
    }

    pub fn round(&self) -> Option<&Round> {
        self.current.as_ref()
    }

    pub fn finish(&mut self) {
        self.cursor = 0;
        self.current = self.next.take();
    }
}
