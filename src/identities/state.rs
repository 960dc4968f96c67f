//! All that a node holds about identities.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time::Instant;

use super::{
    encoded_record::parse,
    memory::{IdentityId, Memory},
    record::Record,
    unsure::UnsureAnswers,
};
use crate::{change::Time, flag_system::UpstreamKind::Flagsmith, mirror::Mirrors};

const LOAD_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Identities {
    pub(super) mirrors: Mirrors,
    pub(super) memory: Mutex<Memory>,
    pub(super) unsure: Mutex<UnsureAnswers>,
    /// Whether it has what the running nodes remember.
    pub(super) is_loaded: AtomicBool,
    started_at: Instant,
}

impl Identities {
    pub(super) fn new(max_bytes: usize, mirrors: Mirrors, is_shared: bool) -> Self {
        let for_unsure = max_bytes / 8;
        Self {
            mirrors,
            memory: Memory::new(max_bytes - for_unsure, is_shared).into(),
            unsure: UnsureAnswers::new(for_unsure).into(),
            is_loaded: (!is_shared).into(),
            started_at: Instant::now(),
        }
    }

    /// Readiness waits for it, so that a rollout forgets nobody.
    pub fn is_loading(&self) -> bool {
        !self.is_loaded.load(Relaxed)
            && self.started_at.elapsed() < LOAD_TIMEOUT
            && self.mirrors.has(Flagsmith)
    }

    pub(super) fn recall(&self, id: Option<&IdentityId>) -> Record {
        parse(id.and_then(|id| self.memory.lock().text(id)))
    }

    pub(super) fn recall_for_answer(&self, id: Option<&IdentityId>, now: Time) -> Record {
        parse(id.and_then(|id| self.memory.lock().text_for_answer(id, now)))
    }

    /// Returns false if there was no room for it. `record` gains what was known before, in any case.
    pub(super) fn learn(&self, id: Option<&IdentityId>, record: &mut Record) -> bool {
        id.is_none_or(|id| self.memory.lock().learn(id, record, Time::now()).is_ok())
    }
}
