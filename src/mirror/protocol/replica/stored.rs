//! What the stored copy does to this node's.

use std::time::Duration;

use tokio::time::Instant;

use super::state::{LocalCopy, Replica, Rival, Role, Sighting, Standing};
use crate::{
    mirror::protocol::{
        catalog::StoredCopy, context::Context, messages::Content, timings::PAUSE_BEFORE_HINT,
    },
    upstream::{Age, History},
};

impl Replica {
    pub fn observe(&mut self, cx: &mut Context, stored: Option<&StoredCopy>, read_at: Instant) {
        self.announced.before_read = self.announced.at_read_start;
        let known =
            self.stored.take().filter(|it| Some(it.copy.stamp) == stored.map(|it| it.stamp));
        self.stored = stored.map(|copy| {
            let (was_announced, since, is_own) = known
                .map_or((false, cx.now, false), |it| (it.copy.is_announced, it.since, it.is_own));
            let is_announced =
                copy.is_announced || was_announced || copy.stamp == self.announced.last_stamp;
            Sighting { copy: StoredCopy { is_announced, ..copy.clone() }, since, read_at, is_own }
        });
        self.rival.take_if(|rival| Some(rival.copy.name) != stored.map(|stored| stored.name));
        self.settle_upload(cx);
        let Some(stored) = stored else { return };
        if let Some(found) = self.found.take() {
            if found.version == stored.version {
                self.show_stored(cx, found.content, stored);
            } else if found.version.includes(&stored.version) {
                self.found = Some(found);
            } else {
                // Another node stored a copy first. No client has seen this one.
                self.want_fetch_after(PAUSE_BEFORE_HINT);
            }
        }
        self.match_same_content(cx, stored);
    }

    /// A stored copy with this node's content need not be loaded.
    fn match_same_content(&mut self, cx: &mut Context, stored: &StoredCopy) {
        let standing = self.standing();
        let is_same = |copy: &&mut LocalCopy| copy.fingerprint() == stored.edition.fingerprint;
        let Some(copy) = self.copy.as_mut().filter(is_same) else { return };
        if stored.edition.revision >= copy.content.history.current().revision {
            copy.content.history.accept(stored.edition);
        }
        match standing {
            Standing::Same | Standing::Behind => {
                (copy.version, copy.stamp) = (stored.version.clone(), stored.stamp);
                copy.time = stored.time;
            }
            // The value may have been changed and changed back, so the store must learn of both.
            Standing::Diverged => {
                copy.version = copy.version.with(&stored.version).next(cx.node, cx.next_number());
            }
            Standing::Ahead => {}
        }
    }

    /// `stored` was the catalog's copy at `read_at`, and may have been replaced since.
    pub(super) fn take_loaded(
        &mut self,
        cx: &mut Context,
        stored: &StoredCopy,
        read_at: Instant,
        mut content: Content,
    ) {
        content.history.accept(stored.edition);
        if let Some(copy) = self.copy.as_mut().filter(|it| !stored.version.includes(&it.version)) {
            let (own, other) = (&copy.content.history, &content.history);
            let has_replaced = |a: &History, b: &History| a.age_of(b.current()) == Age::Replaced;
            match [has_replaced(own, other), has_replaced(other, own)] {
                _ if copy.version.includes(&stored.version) => return,
                [false, true] => {}
                [true, false] => {
                    let version = copy.version.with(&stored.version);
                    return copy.version = version.next(cx.node, cx.next_number());
                }
                _ => return self.set_rival(stored, Some(content.history)),
            }
        }
        self.show_stored(cx, content, stored);
        if !self.is_alone() && self.announced.is_known {
            let is_held = self.standing() == Standing::Same && self.is_held(cx);
            self.role = Role::Shared { read_at, is_leased: false, is_held };
        }
    }

    pub(super) fn set_rival(&mut self, stored: &StoredCopy, history: Option<History>) {
        if self.stored.as_ref().is_some_and(|current| current.copy.name == stored.name) {
            self.rival = Some(Rival { copy: stored.clone(), history });
            self.want_fetch_after(Duration::ZERO);
        }
    }

    fn show_stored(&mut self, cx: &mut Context, mut content: Content, stored: &StoredCopy) {
        match self.copy.take() {
            Some(old) => {
                content.history.add(&old.content.history);
                if old.fingerprint() != content.document.fingerprint {
                    self.owe_repeat();
                }
            }
            None => self.check_if_old(cx),
        }
        let (version, stamp, time) = (stored.version.clone(), stored.stamp, stored.time);
        self.copy = Some(LocalCopy { content, version, stamp, time, edit: None });
        self.found = None;
        if !self.is_alone() {
            self.time = self.time.max(time);
        }
    }
}
