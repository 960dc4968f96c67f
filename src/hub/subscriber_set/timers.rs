//! One timer table for all subscribers of a shard.
//!
//! A timer is never cancelled. It only makes a subscriber check its own deadlines, so a write
//! that puts them off costs nothing here.

use std::collections::BTreeMap;

use super::id::SubscriberId;
use crate::hub::clock::Millis;

#[derive(Default)]
pub struct Timers(BTreeMap<Millis, Vec<SubscriberId>>);

impl Timers {
    pub fn set(&mut self, at: Millis, id: SubscriberId) {
        self.0.entry(at).or_default().push(id);
    }

    pub fn next(&self) -> Option<Millis> {
        self.0.first_key_value().map(|(at, _)| *at)
    }

    pub fn pop_due(&mut self, now: Millis) -> Option<(Millis, SubscriberId)> {
        let mut first = self.0.first_entry().filter(|first| *first.key() <= now)?;
        let timer_due = (*first.key(), first.get_mut().pop()?);
        if first.get().is_empty() {
            first.remove();
        }
        Some(timer_due)
    }
}
