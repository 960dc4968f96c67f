//! An identity's flags from the copy and its record, and how sure they are. No I/O.

use std::time::Duration;

use super::record::Record;
use crate::{
    change::Time,
    flag_system::flagsmith::{IdentityFlags, IdentityRequest, KeyKind, Snapshot},
};

/// A backend may have set a trait straight in Flagsmith since.
const TRUSTED_FOR: Duration = Duration::from_mins(1);

/// Where an answer's traits came from.
#[derive(Clone, Copy, PartialEq)]
pub enum Source {
    Flagsmith,
    Remembered,
    Request,
    Guessed,
}

pub struct Evaluation<'a> {
    pub flags: IdentityFlags<'a>,
    pub source: Source,
    /// False if it should be checked with Flagsmith.
    pub is_sure: bool,
}

impl Source {
    pub fn name(self) -> &'static str {
        match self {
            Self::Flagsmith => "flagsmith",
            Self::Remembered => "remembered",
            Self::Request => "request",
            Self::Guessed => "guessed",
        }
    }
}

/// From the copy alone, with the traits of the request and the record.
pub fn own_flags<'a>(
    snapshot: &'a Snapshot,
    request: &IdentityRequest,
    key: KeyKind,
    record: &Record,
) -> IdentityFlags<'a> {
    let stored = record.stored_traits(|key| snapshot.engine.stores_traits_of(key));
    IdentityFlags::evaluate(snapshot, request, key, request.traits_over(stored))
}

pub fn evaluate<'a>(
    snapshot: &'a Snapshot,
    request: &IdentityRequest,
    key: KeyKind,
    record: &Record,
    now: Time,
) -> Evaluation<'a> {
    let mut flags = own_flags(snapshot, request, key, record);
    let (known_at, needs_nothing) = if flags.need_flagsmith() {
        let decision = record.decisions.get(&key).filter(|it| it.basis == flags.basis());
        // One that has expired is still the best guess.
        decision.inspect(|decision| flags.defer_to(&decision.flags));
        (decision.filter(|it| it.expires.is_none_or(|at| now <= at)).map(|it| it.at), false)
    } else {
        (
            record.known_at(|key| request.has_trait(key)),
            snapshot.engine.has_all_it_reads_in(request),
        )
    };
    let source = match known_at {
        Some(_) => Source::Remembered,
        None if needs_nothing => Source::Request,
        None => Source::Guessed,
    };
    let is_sure = needs_nothing || known_at.is_some_and(|at| now.since(at) < TRUSTED_FOR);
    Evaluation { flags, source, is_sure }
}
