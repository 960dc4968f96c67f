//! What a subscriber set reports to the rest of the node, gathered into batches.

use std::sync::Arc;

use crate::{
    change::{EnvironmentKey, Time},
    hub::{
        reach::{Progress, TALLIES_KEPT, Tally},
        report::GroupStatus,
    },
    store::DeliveryEvent,
};

pub struct Effects {
    pub watch_changes: Vec<WatchChange>,
    pub delivery_events: Vec<DeliveryEvent>,
    pub counts: Counts,
    keeps_records: bool,
}

/// An environment got its first subscriber here, or lost its last.
pub enum WatchChange {
    Began(EnvironmentKey, GroupStatus),
    Ended(EnvironmentKey),
}

#[derive(Default)]
pub struct Counts {
    pub events: u64,
    pub repeats: u64,
    pub heartbeats: u64,
    pub left: u64,
    pub ended: u64,
    pub stalled: u64,
    /// When a change was accepted, and to how many connected clients it was then written.
    pub deliveries: Vec<(Time, u32)>,
    pub progress: Vec<(Arc<Tally>, Progress)>,
}

impl Effects {
    pub fn new(keeps_records: bool) -> Self {
        Self {
            watch_changes: Vec::new(),
            delivery_events: Vec::new(),
            counts: Counts::default(),
            keeps_records,
        }
    }

    pub fn record(&mut self, entry: impl FnOnce() -> DeliveryEvent) {
        if self.keeps_records {
            self.delivery_events.push(entry());
        }
    }
}

impl Counts {
    /// Writes come one environment at a time, so only the last entries are searched.
    pub fn progress_of(&mut self, tally: &Arc<Tally>) -> &mut Progress {
        let mut last = self.progress.iter().enumerate().rev().take(TALLIES_KEPT);
        let found = last.find(|(_, (known, _))| Arc::ptr_eq(known, tally)).map(|(place, _)| place);
        let place = found.unwrap_or_else(|| {
            self.progress.push((Arc::clone(tally), Progress::default()));
            self.progress.len() - 1
        });
        &mut self.progress[place].1
    }

    pub fn delivered(&mut self, accepted_at: Time) {
        match self.deliveries.last_mut() {
            Some((last, clients)) if *last == accepted_at => *clients += 1,
            _ => self.deliveries.push((accepted_at, 1)),
        }
    }
}
