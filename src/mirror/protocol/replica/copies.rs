//! Which copy clients get: what a fetch, a read of the catalog and a loaded copy each do to it.

use std::{sync::Arc, time::Duration};

use tokio::time::Instant;

use super::state::{LocalCopy, Repeat, Replica, Rival, Role, Sighting};
use crate::{
    flag_system::Document,
    mirror::protocol::{
        catalog::StoredCopy,
        context::Context,
        ids::NodeId,
        messages::{Action, Content, Fetch, Import, Unsettled},
        timings::{
            DEFAULT_POLL, PAUSE_BEFORE_CONFIRMATION, PAUSE_BEFORE_HINT, READ_LEASE,
            REPEAT_LOCAL_EVENT_AFTER,
        },
        version::Version,
    },
    upstream::{Age, Edition, History, Verdict},
};

/// How this node's copy stands to the stored one.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Standing {
    Same,
    Behind,
    /// The node found it without the store, or the store was restored.
    Ahead,
    /// Neither includes the other.
    Diverged,
}

impl Replica {
    pub(super) fn standing(&self) -> Standing {
        let (copy, stored) = match (&self.copy, &self.stored) {
            (None, None) => return Standing::Same,
            (None, Some(_)) => return Standing::Behind,
            (Some(_), None) => return Standing::Ahead,
            (Some(copy), Some(stored)) => (copy, &stored.copy),
        };
        match [stored.version.includes(&copy.version), copy.version.includes(&stored.version)] {
            [true, true] => Standing::Same,
            [true, false] => Standing::Behind,
            [false, true] => Standing::Ahead,
            [false, false] => Standing::Diverged,
        }
    }

    /// Returns the version of the copy, and the copies that differ from it. A spare key's fetch does not
    /// stand in for one that is wanted early.
    pub fn begin_fetch(&mut self, is_spare: bool) -> (Version, Vec<Unsettled>) {
        self.demand.wanted_after.take_if(|_| !is_spare);
        let stored = self.rival.as_ref().map(|rival| {
            let edition = rival.history.as_ref().map(History::current).unwrap_or_default();
            (rival.version.clone(), edition)
        });
        let others = std::mem::take(&mut self.unsettled_elsewhere).into_values().chain(stored);
        (self.copy.as_ref().map(|copy| copy.version.clone()).unwrap_or_default(), others.collect())
    }

    /// This node's copy, if it differs from the stored one. The poller's next fetch can settle that too.
    pub fn unsettled(&self) -> Option<Unsettled> {
        let copy = self.copy.as_ref().filter(|_| self.standing() == Standing::Diverged)?;
        Some((copy.version.clone(), copy.content.history.current()))
    }

    pub fn hear_unsettled(&mut self, node: NodeId, copy: Unsettled) {
        if self.polling.is_polled_here {
            self.unsettled_elsewhere.insert(node, copy);
        }
    }

    /// A new client-side key is followed, but not into another environment's flags.
    pub fn is_of_another_environment(&self, document: &Document) -> bool {
        self.copy.as_ref().is_some_and(|copy| {
            let own = &copy.content.document;
            own.environment() != document.environment()
                && own.environment_id() != document.environment_id()
        })
    }

    /// Whether another copy has come since the fetch began, which may be later than its document.
    pub fn has_overtaken(&self, fetch: &Fetch, document: &Document) -> bool {
        let latest = self.found.as_ref().or(self.copy.as_ref());
        latest.is_some_and(|copy| {
            !fetch.basis.includes(&copy.version) && copy.fingerprint() != document.fingerprint
        })
    }

    pub fn judge(&mut self, cx: &Context, document: &Document) -> Verdict {
        let edition = Edition::of(document, cx.time);
        let own = self.copy.as_ref().map(|copy| &copy.content.history);
        let rival = self.rival.as_ref().and_then(|rival| rival.history.as_ref());
        let has_other_key = document.environment().is_some_and(|it| Some(it) != self.environment);
        let age = match [own, rival].map(|history| history.map(|it| it.age_of(edition))) {
            [_, Some(Age::Replaced)] => Age::Replaced,
            // It is from before the environment got its client-side key.
            [Some(Age::Older), _] if has_other_key => Age::Replaced,
            [age, _] => age.unwrap_or(Age::Newest),
        };
        let verdict = self.judge.verdict(age, edition.fingerprint, cx.now);
        if verdict == Verdict::Unconfirmed {
            self.want_fetch_after(PAUSE_BEFORE_CONFIRMATION);
        }
        verdict
    }

    /// Whether this node's fetches tell of that entry. Those that found a new copy show in the catalog
    /// together with the copy, and no sooner.
    pub fn has_checked(&self, entry: Option<&StoredCopy>) -> bool {
        let latest = self.found.as_ref().or(self.copy.as_ref());
        latest.map(|copy| &copy.version) == entry.map(|entry| &entry.version)
    }

    pub fn history(&self) -> History {
        self.copy.as_ref().map(|copy| copy.content.history.clone()).unwrap_or_default()
    }

    /// `history` is this mirror's, or that of the environment's earlier key.
    pub fn accept(
        &mut self,
        cx: &mut Context,
        fetch: &Fetch,
        document: Arc<Document>,
        mut history: History,
    ) {
        self.demand.recheck.fetched(Some(document.fingerprint), document.updated_at);
        let edition = Edition::of(&document, cx.time);
        history.accept(edition);
        // This node's way to the flag API may be the one that lags, so a document settles nothing with a
        // copy that looks newer.
        let settled = fetch.others.iter().filter(|(_, other)| !edition.is_older_than(other));
        let settled: Vec<_> = settled.map(|(version, _)| version).collect();
        let basis = settled.iter().fold(fetch.basis.clone(), |basis, other| basis.with(other));
        let rival = self.rival.as_ref().and_then(|rival| rival.history.as_ref());
        rival.inspect(|other| history.add(other));

        let is_same = |copy: &&mut LocalCopy| copy.fingerprint() == document.fingerprint;
        if let Some(copy) = self.found.as_mut().or(self.copy.as_mut()).filter(is_same) {
            copy.content.history = history;
            if !settled.iter().all(|other| copy.version.includes(other)) {
                let version = copy.version.with(&basis).next(cx.node, cx.next_number());
                let copy = LocalCopy { version, ..copy.clone() };
                self.take_new(copy);
            }
            return;
        }
        let (stamp, time) = (cx.next_number(), self.next_time(cx, &history));
        let edit = (self.copy.as_ref())
            .map(|old| (old.fingerprint(), document.change_since(&old.content.document)));
        let (content, version) = (Content { document, history }, basis.next(cx.node, stamp));
        self.take_new(LocalCopy { content, version, stamp, time, edit });
    }

    pub fn import(&mut self, cx: &mut Context, Import { content, stamp, time, .. }: Import) {
        if !self.knows_copy() {
            let version = Version::default().next(cx.node, cx.next_number());
            self.take_new(LocalCopy { content, version, stamp, time, edit: None });
        }
    }

    /// After each fetch that has told something, good or bad.
    pub fn end_fetch(&mut self, cx: &mut Context, fetch: &Fetch, has_worked: bool) {
        let Role::Alone { fetched_at, repeat_at, .. } = &mut self.role else { return };
        *fetched_at = Some(fetch.began).max(*fetched_at);
        // Another node may have given its older copy a later time. Only a copy that was just checked
        // may outdo that.
        if repeat_at.take_if(|at| has_worked && cx.now >= *at).is_some() {
            self.send_local_event(cx, true);
        }
    }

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
        self.rival.take_if(|rival| Some(rival.name) != stored.map(|stored| stored.name));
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
            self.rival =
                Some(Rival { name: stored.name, version: stored.version.clone(), history });
            self.want_fetch_after(Duration::ZERO);
        }
    }

    /// `read` is when the catalog's last read began, and whether that gave this node a read lease.
    /// It is `None` while the node can't use the catalog.
    pub fn update_role(&mut self, cx: &mut Context, read: Option<(Instant, bool)>) {
        let standing = self.standing();
        match (read.filter(|_| self.can_share()), standing) {
            (None, _) | (_, Standing::Ahead | Standing::Diverged) => self.work_alone(cx),
            (Some((read_at, is_leased)), Standing::Same)
                if (self.announced.is_known || self.environment.is_none())
                    && (self.has_copy() || !self.is_storing()) =>
            {
                if let Role::Alone { .. } = self.role {
                    self.leave_alone();
                }
                self.role = Role::Shared { read_at, is_leased, is_held: self.is_held(cx) };
                if let Some((copy, stored)) = self.copy.as_ref().zip(self.stored.as_ref()) {
                    // A copy is stored before it is announced, so this one had every change until then.
                    self.time = self.time.max(copy.time).max(self.announced.before_read);
                    if stored.copy.is_announced {
                        self.announced.told = Some(copy.fingerprint());
                    }
                }
            }
            _ => {
                if let Role::Shared { is_leased, .. } = &mut self.role {
                    *is_leased &= standing == Standing::Same;
                }
            }
        }
    }

    /// Has every client refetch, since one may have got a wrong answer.
    pub fn repeat(&mut self, cx: &mut Context) {
        if let Role::Alone { repeat_at, .. } = &mut self.role {
            repeat_at.get_or_insert(cx.now);
        }
        self.announced.repeat = Some(Repeat::Always);
    }

    fn is_held(&self, cx: &mut Context) -> bool {
        let waiting = self.stored.as_ref().filter(|it| cx.is_shared && !it.copy.is_announced);
        waiting.is_some_and(|stored| !cx.has_come(stored.since + READ_LEASE))
    }

    fn take_new(&mut self, copy: LocalCopy) {
        if self.is_alone() { self.copy = Some(copy) } else { self.found = Some(copy) }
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

    /// The clients that got the earlier copy here need an event with a later time. A node that was
    /// alone may even have given them that copy after the new one's announcement.
    fn owe_repeat(&mut self) {
        let is_certain = self.is_alone() || self.announced.repeat == Some(Repeat::Always);
        self.announced.repeat =
            Some(if is_certain { Repeat::Always } else { Repeat::UnlessLaterThan(self.time) });
    }

    fn work_alone(&mut self, cx: &mut Context) {
        if !self.is_alone() {
            self.role = Role::Alone { since: cx.now, fetched_at: None, repeat_at: None };
            // The node may have been frozen, so what it had found could be very old.
            let found = self.found.take();
            self.copy = self.copy.take().or(found);
            self.want_fetch_after(Duration::ZERO);
        }
        let Some(copy) = &self.copy else { return };
        // That may also be a stored copy whose announcement did not come.
        if self.announced.told.replace(copy.fingerprint()) != Some(copy.fingerprint()) {
            self.send_local_event(cx, false);
            self.owe_repeat();
            // A client may refetch from a node that has not found the change yet.
            let two_polls = self.polling.poll.unwrap_or(DEFAULT_POLL).saturating_mul(2);
            if let Role::Alone { repeat_at, .. } = &mut self.role {
                *repeat_at = cx.now.checked_add(REPEAT_LOCAL_EVENT_AFTER.max(two_polls));
            }
        }
    }

    /// The announcement of a copy that this node has just stored does for a repeat.
    fn leave_alone(&mut self) {
        let is_to_announce = |stored: &Sighting| stored.is_own && !stored.copy.is_announced;
        if self.announced.repeat.is_some() && self.stored.as_ref().is_some_and(is_to_announce) {
            self.announced.repeat = Some(Repeat::UnlessLaterThan(self.time));
        }
    }

    fn send_local_event(&mut self, cx: &mut Context, is_repeat: bool) {
        let Some(copy) = &self.copy else { return };
        self.time = self.next_time(cx, &copy.content.history);
        cx.actions.push(Action::LocalEvent { mirror: self.id, time: self.time, is_repeat });
    }
}
