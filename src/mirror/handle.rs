//! One environment's mirror, as the rest of the node sees it.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use parking_lot::{Mutex, RwLock};
use tokio::{
    sync::{Notify, watch},
    time::{Instant, timeout},
};

use super::{
    answers::Answers,
    incidents::Incidents,
    key::MirrorKey,
    protocol::{Gate, Input, MirrorId, Shown},
    repeats::Repeats,
};
use crate::{
    change::{EnvironmentKey, Stored, Time},
    flag_system::{Document, UpstreamKind},
    support::mailbox::Mailbox,
    upstream::{Announcement, Forwarder},
};

/// How long a request waits for a node that is behind.
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(10);
/// A gate can also open by time alone.
const RECHECK_GATE_EVERY: Duration = Duration::from_millis(250);

pub struct Mirror {
    pub(super) id: MirrorId,
    pub(super) kind: UpstreamKind,
    environment: Option<EnvironmentKey>,
    /// One that works, if it has one. Its settings are the mirror's.
    pub(super) key: RwLock<Arc<MirrorKey>>,
    pub(super) view: watch::Sender<View>,
    inputs: Mailbox<Input>,
    /// Since the driver last looked. So a crowd of requests costs the protocol one input.
    pub(super) is_used: AtomicBool,
    pub(super) is_asked: AtomicBool,
    /// A new stream needs an offer that is yet to be made.
    pub(super) offer_wanted: Notify,
    /// The ticket of the last offer, and what it was made from.
    pub(super) offered: Mutex<Option<(u32, Arc<Answers>)>>,
    pub(super) repeats: Mutex<Repeats>,
    pub(super) incidents: Incidents,
}

#[derive(Default)]
pub(super) struct View {
    pub answers: Option<Arc<Answers>>,
    pub gate: Gate,
    /// Of the copy's announcement.
    stamp: u64,
    upstream_time: Time,
    /// The environment's greatest time and its last stamp, as far as this node has heard.
    heard: (Time, u64),
    /// It has neither a copy nor a fault, shortly after it was configured.
    pub is_starting: bool,
    /// The flag API refuses all its keys.
    pub is_refused: bool,
}

impl View {
    fn admits(&self, asked_at: Instant, now: Instant) -> bool {
        let has_later_event = self.answers.as_ref().is_some_and(|it| self.heard.0 > it.time);
        self.gate.admits(asked_at, now, has_later_event, self.heard.1 == self.stamp)
    }
}

impl Mirror {
    pub(super) fn new(
        id: MirrorId,
        environment: Option<EnvironmentKey>,
        key: Arc<MirrorKey>,
        inputs: Mailbox<Input>,
    ) -> Self {
        Self {
            id,
            kind: key.upstream.key.kind,
            environment,
            key: key.into(),
            view: watch::Sender::default(),
            inputs,
            is_used: false.into(),
            is_asked: false.into(),
            offer_wanted: Notify::new(),
            offered: Mutex::default(),
            repeats: Mutex::default(),
            incidents: Incidents::default(),
        }
    }

    /// `None` while its key has had no document. Such a mirror has no copy.
    pub fn environment(&self) -> Option<&EnvironmentKey> {
        self.environment.as_ref()
    }

    pub fn key(&self) -> Arc<MirrorKey> {
        Arc::clone(&self.key.read())
    }

    pub fn forwarder(&self) -> Arc<Forwarder> {
        Arc::clone(&self.key.read().forwarder)
    }

    pub fn is_starting(&self) -> bool {
        self.view.borrow().is_starting
    }

    pub async fn started(&self) {
        self.view.subscribe().wait_for(|view| !view.is_starting).await.ok();
    }

    pub fn are_keys_refused(&self) -> bool {
        self.view.borrow().is_refused
    }

    /// So that it is polled at the full rate.
    pub fn note_use(&self) {
        // A write by every request would have the threads take turns at this memory.
        if !self.is_used.load(SeqCst) {
            self.is_used.store(true, SeqCst);
        }
    }

    /// `None` if there is no copy, or the node may be behind.
    pub fn answers_now(&self) -> Option<Arc<Answers>> {
        self.note_use();
        let (now, view) = (Instant::now(), self.view.borrow());
        view.answers.clone().filter(|_| view.admits(now, now))
    }

    /// Waits while the node may be behind. `None` if there is no copy.
    pub async fn answers(&self) -> Option<Arc<Answers>> {
        if let Some(answers) = self.answers_now() {
            return Some(answers);
        }
        let (asked_at, mut view) = (Instant::now(), self.view.subscribe());
        if !self.is_asked.swap(true, SeqCst) {
            self.inputs.post(Input::Asked(self.id));
        }
        while asked_at.elapsed() < CATCH_UP_TIMEOUT {
            let admitted = view.wait_for(|view| view.admits(asked_at, Instant::now()));
            if let Ok(view) = timeout(RECHECK_GATE_EVERY, admitted).await {
                return view.ok()?.answers.clone();
            }
        }
        None
    }

    /// Even if the node may be behind.
    pub fn newest_answers(&self) -> Option<Arc<Answers>> {
        self.view.borrow().answers.clone()
    }

    /// The node's copy, even if it may be behind.
    pub fn document(&self) -> Option<Arc<Document>> {
        self.view.borrow().answers.as_ref().map(|answers| Arc::clone(&answers.document))
    }

    /// The greatest `updated_at` that the flag API has shown.
    pub fn upstream_time(&self) -> Time {
        self.view.borrow().upstream_time
    }

    /// What the flag API should come to show. The mirror's own events ask for nothing.
    pub fn announcement_in(&self, stored: &Stored) -> Announcement {
        let view = self.view.borrow();
        match view.gate.is_alone() || view.stamp == stored.stamp || stored.change.is_repeat {
            true => Announcement::default(),
            false => (&stored.change).into(),
        }
    }

    /// Resolves when the node has another copy than `known`.
    pub async fn copy_changed(&self, known: Option<&Arc<Document>>) {
        let differs = |view: &View| {
            view.answers.as_ref().map(|it| Arc::as_ptr(&it.document)) != known.map(Arc::as_ptr)
        };
        self.view.subscribe().wait_for(differs).await.ok();
    }

    /// Has the poller fetch now, whichever node it is on.
    pub fn hint(&self) {
        self.inputs.post(Input::Hint(self.id));
    }

    pub(super) fn hear(&self, stored: &Stored) {
        // First, so that a request which then waits comes after it.
        self.inputs.post(Input::Heard(self.id, stored.clone()));
        let is_new = self.view.send_if_modified(|view| {
            let greatest = view.heard.0;
            view.heard = (greatest.max(stored.greatest), stored.stamp);
            stored.greatest > greatest
        });
        if is_new {
            self.repeats.lock().hear(Instant::now(), stored.change.is_repeat);
        }
    }

    pub(super) fn resync(&self) {
        self.inputs.post(Input::Resync(self.id));
        self.view.send_modify(|view| view.heard = Default::default());
    }

    pub(super) fn show(&self, shown: &Shown, is_starting: bool, is_refused: bool) {
        self.view.send_if_modified(|view| {
            let old = view.answers.as_deref();
            let is_shown = |document: &&Arc<Document>| {
                old.is_some_and(|old| {
                    old.time == shown.time && Arc::ptr_eq(&old.document, document)
                })
            };
            let new = (shown.document.filter(|document| !is_shown(document)))
                .map(|document| Arc::new(Answers::new(document, shown.found_at, shown.time, old)));
            let is_changed = new.is_some()
                || (view.gate, view.is_starting, view.is_refused)
                    != (shown.gate, is_starting, is_refused);
            *view = View {
                answers: new.or(view.answers.take()),
                gate: shown.gate,
                stamp: shown.stamp,
                upstream_time: shown.upstream_time,
                heard: view.heard,
                is_starting,
                is_refused,
            };
            is_changed
        });
    }

    /// It has no key any more. The requests that wait get what it has.
    pub(super) fn retire(&self) {
        let gate = Gate::Alone { since: Instant::now(), fetched_at: None, is_failing: true };
        self.view.send_modify(|view| (view.gate, view.is_starting) = (gate, false));
    }
}
