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

/// Each `match` names every dialect, so that a new one must decide each point.
impl Dialect {
    /// Whether events name the changed flag. If so, each change gets its own event where possible.
    pub fn names_flags(self) -> bool {
        match self {
            Self::Flipswitch | Self::FeatureSignals => true,
            Self::Flagsmith(_) | Self::Ofrep => false,
        }
    }

    pub fn rules(self) -> StreamRules {
        match self {
            Self::Flagsmith(quirk) => quirk.rules(),
            Self::FeatureSignals => featuresignals::rules(),
            Self::Flipswitch | Self::Ofrep => StreamRules::default(),
        }
    }

    pub fn default_heartbeat(self) -> Heartbeat {
        match self {
            Self::Flipswitch => Heartbeat::Event,
            Self::Flagsmith(_) | Self::FeatureSignals | Self::Ofrep => Heartbeat::Comment,
        }
    }

    /// What comes before the first event.
    pub fn greeting(self, key: &EnvironmentKey) -> Option<Frame> {
        match self {
            Self::FeatureSignals => Some(featuresignals::connected(key)),
            Self::Flagsmith(_) | Self::Flipswitch | Self::Ofrep => None,
        }
    }

    pub fn event(self, key: &EnvironmentKey, scope: EventScope) -> Frame {
        match self {
            Self::Flagsmith(_) => flagsmith::event(scope),
            Self::Flipswitch => flipswitch::event(scope),
            Self::FeatureSignals => featuresignals::event(key, scope),
            Self::Ofrep => ofrep::event(scope),
        }
    }
}
