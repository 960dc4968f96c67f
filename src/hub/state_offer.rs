//! An environment's state, for the streams that carry it rather than an event about it. No I/O.

use super::writer::EndReason;
use crate::{access::KeyId, change::Time, flag_system::Frame};

pub struct StateOffer {
    /// It is only for streams that were opened with this key.
    pub key: KeyId,
    /// It is recent enough for the streams with this ticket, or an earlier one.
    pub ticket: u32,
    pub content: Offered,
}

pub enum Offered {
    State(State),
    /// A stream that has a state keeps it, and one without ends.
    Nothing,
    Revoked,
}

#[derive(Clone)]
pub struct State {
    pub fingerprint: u64,
    /// It has every change up to this time.
    pub covers: Time,
    pub whole: Frame,
    /// For a client that has exactly the state with this fingerprint.
    pub delta: Option<(u64, Frame)>,
}

pub(super) enum Step<'a> {
    Wait,
    End(EndReason),
    /// With the fingerprint that the client then has.
    Send(&'a Frame, u64),
    UpToDate,
}

impl StateOffer {
    /// `has` is the fingerprint of what the client was last sent.
    pub(super) fn step(&self, key: Option<KeyId>, ticket: u32, has: Option<u64>) -> Step<'_> {
        let is_own = key == Some(self.key);
        match &self.content {
            Offered::Revoked if is_own => Step::End(EndReason::AccessRevoked),
            _ if self.ticket < ticket => Step::Wait,
            _ if !is_own => Step::End(EndReason::AccessRevoked),
            Offered::State(state) if has == Some(state.fingerprint) => Step::UpToDate,
            Offered::State(state) => {
                let delta = state.delta.as_ref().filter(|(from, _)| has == Some(*from));
                Step::Send(delta.map_or(&state.whole, |(_, frame)| frame), state.fingerprint)
            }
            _ if has.is_none() => Step::End(EndReason::Reconnect),
            _ => Step::Wait,
        }
    }
}
