//! What a subscriber set reports to the rest of the node, gathered into batches.

use crate::{
    change::{EnvironmentKey, Time},
    hub::report::SubscriberCount,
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
    Began(EnvironmentKey, SubscriberCount),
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
    pub fn delivered(&mut self, accepted_at: Time) {
        match self.deliveries.last_mut() {
            Some((last, clients)) if *last == accepted_at => *clients += 1,
            _ => self.deliveries.push((accepted_at, 1)),
        }
    }
}
