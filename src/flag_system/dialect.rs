//! The event-stream protocols, side by side. The hub asks a [`Dialect`] for bytes and for rules, and
//! knows no flag system itself.

use super::{
    event_scope::EventScope,
    featuresignals,
    flagsmith::{self, SdkQuirk},
    flipswitch, ofrep,
    sse::{Frame, Heartbeat},
    stream_rules::StreamRules,
};
use crate::change::EnvironmentKey;

/// The protocols that tell a client to refetch, over server-sent events.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Dialect {
    Flagsmith(SdkQuirk),
    Flipswitch,
    FeatureSignals,
    Ofrep,
}

impl Dialect {
    /// Whether one event can say something that a later one does not cover.
    pub fn names_flags(self) -> bool {
        matches!(self, Self::Flipswitch | Self::FeatureSignals)
    }

    pub fn rules(self) -> StreamRules {
        if let Self::Flagsmith(quirk) = self { quirk.rules() } else { StreamRules::default() }
    }

    pub fn default_heartbeat(self) -> Heartbeat {
        if self == Self::Flipswitch { Heartbeat::Event } else { Heartbeat::Comment }
    }

    /// What comes before the first event.
    pub fn greeting(self, key: &EnvironmentKey) -> Option<Frame> {
        (self == Self::FeatureSignals).then(|| featuresignals::connected(key))
    }

    pub fn event(self, key: &EnvironmentKey, subject: EventScope) -> Frame {
        match self {
            Self::Flagsmith(_) => flagsmith::event(subject),
            Self::Flipswitch => flipswitch::event(subject),
            Self::FeatureSignals => featuresignals::event(key, subject),
            Self::Ofrep => ofrep::event(subject),
        }
    }
}
