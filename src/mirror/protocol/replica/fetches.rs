//! What a fetched document does to the copy.

use std::sync::Arc;

use super::state::{LocalCopy, Replica, Standing};
use crate::{
    flag_system::Document,
    mirror::protocol::{
        catalog::StoredCopy,
        context::Context,
        ids::NodeId,
        messages::{Content, Fetch, Import, Unsettled},
        timings::PAUSE_BEFORE_CONFIRMATION,
        version::Version,
    },
    upstream::{Age, Edition, History, Verdict},
};

impl Replica {
    /// Returns the version of the copy, and the copies that differ from it. Only a fetch with the mirror's
    /// main key counts as the one that was wanted early.
    pub fn begin_fetch(&mut self, is_main_key: bool) -> (Version, Vec<Unsettled>) {
        self.demand.wanted_after.take_if(|_| is_main_key);
        let stored =
            self.rival.as_ref().map(|rival| (rival.copy.version.clone(), rival.copy.edition));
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
    pub fn has_later_copy_than(&self, fetch: &Fetch, document: &Document) -> bool {
        let latest = self.found.as_ref().or(self.copy.as_ref());
        latest.is_some_and(|copy| {
            !fetch.basis.includes(&copy.version) && copy.fingerprint() != document.fingerprint
        })
    }

    pub fn judge(&mut self, cx: &Context, document: &Document) -> Verdict {
        let edition = Edition::of(document, cx.time);
        let own = Some(self.history());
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

    pub fn fingerprint(&self) -> Option<u64> {
        self.copy.as_ref().map(LocalCopy::fingerprint)
    }

    /// Whether that is the copy which this node's last fetch gave. Only then may the catalog say that it
    /// was checked.
    pub fn is_latest(&self, entry: Option<&StoredCopy>) -> bool {
        let latest = self.found.as_ref().or(self.copy.as_ref());
        latest.map(|copy| &copy.version) == entry.map(|entry| &entry.version)
    }

    pub fn history(&self) -> &History {
        self.copy.as_ref().map_or(&self.former_history, |copy| &copy.content.history)
    }

    pub fn accept(&mut self, cx: &mut Context, fetch: &Fetch, document: Arc<Document>) {
        let mut history = self.history().clone();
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

    fn take_new(&mut self, copy: LocalCopy) {
        if self.is_alone() { self.copy = Some(copy) } else { self.found = Some(copy) }
    }
}
