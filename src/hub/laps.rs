//! Going round everyone who must hear of a change, a few at a time.
//!
//! A lap is never restarted. It carries the newest change to whoever is left, and one more lap
//! serves those that it had passed. So however fast changes come, the last one reaches everyone
//! within one lap's worth of writes.

use crate::store::Hold;

/// What a lap owes, besides the newest change.
#[derive(Clone, Default)]
pub struct Duty {
    pub urgent: bool,
    pub hold: Option<Hold>,
}

#[derive(Default)]
pub struct Laps {
    /// Everyone before this place has been visited in the current lap.
    pub cursor: u64,
    current: Option<Duty>,
    next: Option<Duty>,
}

impl Laps {
    /// Returns whether it was idle, and now needs a place in its owner's queue.
    pub fn begin(&mut self, duty: Duty) -> bool {
        let was_idle = self.current.is_none();
        let lap = if self.cursor == 0 { &mut self.current } else { &mut self.next };
        let earlier = lap.take().unwrap_or_default();
        let hold = Hold::merge(earlier.hold, duty.hold);
        *lap = Some(Duty { urgent: earlier.urgent || duty.urgent, hold });
        was_idle
    }

    pub fn duty(&self) -> Option<&Duty> {
        self.current.as_ref()
    }

    pub fn finish(&mut self) {
        self.cursor = 0;
        self.current = self.next.take();
    }
}
