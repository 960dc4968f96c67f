//! What the subscribers of one environment have in common.

use crate::{
    change::{EnvironmentKey, Position, Time},
    dialect::{Dialect, Frame, Subject},
    hub::{
        Headcount, Millis,
        arrears::Arrears,
        recent::{Recent, Version},
    },
};

pub struct Topic {
    pub key: EnvironmentKey,
    /// `None` until the hub has said what the latest change is, or that there is none.
    pub recent: Option<Recent>,
    pub heard_at: Millis,
    pub arrears: Arrears,
    pub headcount: Headcount,
    /// The last event of each dialect in use. Most subscribers want the same one.
    encoded: Vec<Event>,
}

pub struct Event {
    dialect: Dialect,
    is_one_change: bool,
    /// Where a subscriber stands after it.
    pub version: Version,
    pub through: Position,
    pub accepted_at: Option<Time>,
    pub frame: Frame,
}

impl Topic {
    pub fn new(key: EnvironmentKey) -> Self {
        let (arrears, headcount, encoded) = Default::default();
        Self { key, recent: None, heard_at: 0, arrears, headcount, encoded }
    }

    /// Returns whether it is news.
    pub fn learn(&mut self, recent: Recent, subscribers: usize) -> bool {
        let steps = match &self.recent {
            None => 1,
            Some(old) if recent.version <= old.version => return false,
            Some(old) if recent.latest() == old.latest() => 0,
            Some(old) => recent.version - old.version,
        };
        self.recent = Some(recent);
        if steps > 0 {
            self.arrears.advance(steps, subscribers);
        }
        steps > 0
    }

    /// The event for a subscriber that has every change up to `sent`, or that is new.
    pub fn event(&mut self, dialect: Dialect, sent: Option<Version>) -> Option<&Event> {
        let (recent, newest) = (self.recent.as_ref()?, self.arrears.version());
        let next = (sent.filter(|_| dialect.names_flags()))
            .and_then(|sent| Some((sent + 1, Subject::Change(recent.next_for(newest - sent)?))));
        let (version, subject) = next.unwrap_or_else(|| (newest, recent.everything()));
        let is_one_change = next.is_some();

        let is_wanted = |event: &Event| {
            (event.dialect, event.version, event.is_one_change) == (dialect, version, is_one_change)
        };
        if !self.encoded.iter().any(is_wanted) {
            self.encoded.retain(|event| event.dialect != dialect);
            self.encoded.reserve_exact(1);
            self.encoded.push(Event {
                dialect,
                is_one_change,
                version,
                through: subject.position(),
                accepted_at: subject.latest().map(|stored| stored.change.accepted_at),
                frame: dialect.event(&self.key, subject),
            });
        }
        self.encoded.iter().find(|event| is_wanted(event))
    }
}
