//! A change as bytes, one file per client protocol. No I/O.

pub mod edgeflags;
mod featuresignals;
pub mod flagsmith;
mod flipswitch;
mod ofrep;
mod sse;

use flagsmith::Habit;
pub use sse::{Frame, Heartbeat, LAST_CHUNK};

use crate::change::{ChangeId, EnvironmentKey, Position, Stored};

/// The protocols that tell a client to refetch, over server-sent events.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Dialect {
    Flagsmith(Habit),
    Flipswitch,
    FeatureSignals,
    Ofrep,
}

/// What an event has to say.
#[derive(Clone, Copy)]
pub enum Subject<'a> {
    /// The client has heard of every change before this one.
    Change(&'a Stored),
    /// Anything may have changed, up to this position. `latest` is `None` before the first change.
    Everything { position: Position, latest: Option<&'a Stored> },
}

impl Dialect {
    /// Whether one event can say something that a later one does not cover.
    pub fn names_flags(self) -> bool {
        matches!(self, Self::Flipswitch | Self::FeatureSignals)
    }

    pub fn is_flagsmith(self) -> bool {
        matches!(self, Self::Flagsmith(_))
    }

    pub fn habit(self) -> Habit {
        if let Self::Flagsmith(habit) = self { habit } else { Habit::Streams }
    }

    /// What comes before the first event.
    pub fn greeting(self, key: &EnvironmentKey) -> Option<Frame> {
        (self == Self::FeatureSignals).then(|| featuresignals::connected(key))
    }

    pub fn event(self, key: &EnvironmentKey, subject: Subject) -> Frame {
        match self {
            Self::Flagsmith(_) => subject.latest().map_or(Frame::NOTHING, flagsmith::event),
            Self::Flipswitch => flipswitch::event(subject),
            Self::FeatureSignals => featuresignals::event(key, subject),
            Self::Ofrep => ofrep::event(subject),
        }
    }
}

impl<'a> Subject<'a> {
    pub fn position(self) -> Position {
        match self {
            Self::Change(stored) => stored.position,
            Self::Everything { position, .. } => position,
        }
    }

    pub fn id(self) -> ChangeId {
        self.latest().map_or(self.position().unstamped_id(), Stored::id)
    }

    pub fn latest(self) -> Option<&'a Stored> {
        match self {
            Self::Change(stored) => Some(stored),
            Self::Everything { latest, .. } => latest,
        }
    }
}

/// A JSON string that stays on one line for every parser. Python's `splitlines` also breaks at
/// three characters that JSON leaves as they are.
fn quoted(text: &str) -> String {
    let json = serde_json::Value::from(text).to_string();
    json.replace('\u{85}', r"\u0085").replace('\u{2028}', r"\u2028").replace('\u{2029}', r"\u2029")
}
