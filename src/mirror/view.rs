//! What a node may answer right now. No I/O.
//!
//! A node trusts its copy for [`READ_LEASE`] after it read the record, and the holder waits that long
//! for a silent node before it announces. So whoever has heard of a change gets it from every node.
//! A new copy is held back until its announcement, so that nobody gets it here and the old one there.

use std::{sync::Arc, time::Duration};

use tokio::time::Instant;

use super::{answers::Answers, state::State};
use crate::{change::Time, store::StoreError};

pub const READ_LEASE: Duration = Duration::from_millis(800);
/// How long a node without the store holds an answer for its own next fetch.
const MAX_WAIT_FOR_FETCH: Duration = Duration::from_secs(2);

#[derive(Clone, Default)]
pub struct View {
    pub state: State,
    pub answers: Option<Arc<Answers>>,
    /// The environment's greatest time in the store, as far as this node has heard.
    pub announced: Time,
    /// False until the store was asked, and after a resync.
    pub knows_announced: bool,
    /// When the last read of the record began.
    pub read_at: Option<Instant>,
    /// Whether the holder will wait for this node.
    pub is_reader: bool,
    /// By then every node has this copy, or holds its answers.
    pub everywhere_at: Option<Instant>,
    /// The holder fell silent, and nobody has checked the copy since.
    pub has_lapsed: bool,
    pub is_polling: bool,
    /// Why the node can't share the copy.
    pub store_fault: Option<StoreError>,
    pub lost_store_at: Option<Instant>,
    /// When the last fetch began that this node made without the store.
    pub fetched_at: Option<Instant>,
}

impl View {
    pub fn has_started(&self) -> bool {
        self.answers.is_some() || self.state.checks.fault.is_some()
    }

    /// Such a node has nobody to agree with.
    pub fn is_alone(&self) -> bool {
        self.store_fault.is_some()
    }

    /// Whether a request that came at `asked_at` may be answered from this.
    pub fn is_current(&self, asked_at: Instant) -> bool {
        // The client may have heard of a change from another node, and only the flag API can tell.
        if self.is_alone() {
            let waits_since = self.lost_store_at.map_or(asked_at, |at| at.max(asked_at));
            return self.fetched_at >= Some(asked_at)
                || self.state.checks.fault.is_some()
                || waits_since.elapsed() >= MAX_WAIT_FOR_FETCH;
        }
        let Some(read_at) = self.read_at.filter(|_| !self.has_lapsed) else { return false };
        let Some((copy, answers)) = self.state.copy.as_ref().zip(self.answers.as_ref()) else {
            return read_at >= asked_at;
        };
        let is_trusted =
            self.is_reader && asked_at < read_at + READ_LEASE && self.announced <= answers.time;
        let is_everywhere =
            self.announced >= copy.time || self.everywhere_at.is_none_or(|at| Instant::now() >= at);
        (is_trusted || read_at >= asked_at) && is_everywhere
    }

    /// No time that a client has from this node is later.
    pub fn greatest_time(&self) -> Time {
        self.answers.as_ref().map_or(self.announced, |answers| answers.time.max(self.announced))
    }

    /// `time` must be one at which no newer copy had been announced.
    pub fn show(&mut self, state: &State, time: Time) {
        self.state = state.clone();
        let Some(copy) = &state.copy else { return };
        let old = self.answers.as_deref();
        let time = time.max(copy.time).max(old.map(|old| old.time).unwrap_or_default());
        if old.is_none_or(|old| old.time != time || !Arc::ptr_eq(&old.document, &copy.document)) {
            self.answers = Some(Arc::new(Answers::new(&copy.document, copy.time, time, old)));
        }
    }
}
