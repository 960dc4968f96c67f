//! One timer table for all subscribers of a roster.
//!
//! An alarm is never cancelled. It only makes a subscriber look at its own deadlines, so a write
//! that puts them off costs nothing here.

use std::collections::BTreeMap;

use super::Seat;
use crate::hub::Millis;

#[derive(Default)]
pub struct Alarms(BTreeMap<Millis, Vec<Seat>>);

impl Alarms {
    pub fn set(&mut self, at: Millis, seat: Seat) {
        self.0.entry(at).or_default().push(seat);
    }

    pub fn next(&self) -> Option<Millis> {
        self.0.first_key_value().map(|(at, _)| *at)
    }

    pub fn pop_due(&mut self, now: Millis) -> Option<(Millis, Seat)> {
        let mut first = self.0.first_entry().filter(|first| *first.key() <= now)?;
        let alarm = (*first.key(), first.get_mut().pop()?);
        if first.get().is_empty() {
            first.remove();
        }
        Some(alarm)
    }
}
