//! What a client gets.

use std::sync::Arc;

use bytes::Bytes;
use http::Response;

use super::evaluation::Source;
use crate::{
    flag_system::flagsmith::{IdentityFlags, IdentityRequest},
    mirror::{Answers, Incident, Mirror},
    support::pieces::Pieces,
    telemetry::METRICS,
};

pub struct Answer {
    pub body: Body,
    pub source: Source,
    /// The copy that it agrees with.
    pub answers: Arc<Answers>,
}

pub enum Body {
    FromCopy(Pieces),
    FromFlagsmith(Bytes),
    NoSuchFeature,
    /// Flagsmith's 400 or 413.
    Refusal(Response<Bytes>),
}

impl Answer {
    pub(super) fn counted(self, mirror: &Mirror) -> Self {
        match self.source {
            Source::Flagsmith => METRICS.identities.from_flagsmith.inc(),
            Source::Remembered => METRICS.identities.from_memory.inc(),
            Source::Request => METRICS.identities.from_request.inc(),
            Source::Guessed => mirror.report(Incident::Guess, 1),
        }
        self
    }
}

impl Body {
    pub(super) fn from_copy(flags: &IdentityFlags, request: &IdentityRequest) -> Self {
        flags.body(request).map_or(Self::NoSuchFeature, Self::FromCopy)
    }
}
