//! What a roster has to tell the rest of the node, gathered so that it is told in batches.

use crate::{
    change::{EnvironmentKey, Time},
    hub::Headcount,
    store::Entry,
};

pub struct Outbox {
    pub interests: Vec<Interest>,
    pub entries: Vec<Entry>,
    pub tally: Tally,
    keeps_records: bool,
}

/// An environment got its first subscriber here, or lost its last.
pub enum Interest {
    Began(EnvironmentKey, Headcount),
    Ended(EnvironmentKey),
}

#[derive(Default)]
pub struct Tally {
    pub events: u64,
    pub repeats: u64,
    pub heartbeats: u64,
    pub left: u64,
    pub ended: u64,
    pub stalled: u64,
    /// When a change was accepted, and to how many connected clients it was then written.
    pub deliveries: Vec<(Time, u32)>,
}

impl Outbox {
    pub fn new(keeps_records: bool) -> Self {
        Self { interests: Vec::new(), entries: Vec::new(), tally: Tally::default(), keeps_records }
    }

    pub fn record(&mut self, entry: impl FnOnce() -> Entry) {
        if self.keeps_records {
            self.entries.push(entry());
        }
    }
}

impl Tally {
    pub fn delivered(&mut self, accepted_at: Time) {
        match self.deliveries.last_mut() {
            Some((last, clients)) if *last == accepted_at => *clients += 1,
            _ => self.deliveries.push((accepted_at, 1)),
        }
    }
}
