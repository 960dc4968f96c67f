//! One mirror, as the rest of the node sees it.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    sync::{Notify, watch},
    time::{Instant, timeout, timeout_at},
};

use super::{
    answers::Answers,
    config::Upstream,
    fetcher::Fetcher,
    incidents::Incidents,
    peers::{PeerMessage, Peers},
    recheck::Announcement,
    repeats::Repeats,
    view::View,
};
use crate::{
    change::{EnvironmentKey, Stored, Time},
    flag_system::{Document, UpstreamKind},
    support::{mailbox::Mailbox, token::Token},
    upstream::Forwarder,
};

/// How long a request waits for a node that is behind.
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(10);
const START_TIMEOUT: Duration = Duration::from_secs(5);
const SHORT_ID_LENGTH: usize = 8;

pub struct Mirror {
    pub upstream: Upstream,
    pub(super) id: String,
    pub(super) environment: OnceLock<EnvironmentKey>,
    pub(super) server_key: Token,
    pub(super) started_at: Instant,
    pub(super) view: watch::Sender<View>,
    /// Has the replica read the record now.
    pub(super) wake: Notify,
    /// Only the last counts, so those that come together share a fetch.
    pub(super) hints: watch::Sender<Announcement>,
    /// A request waits for the next fetch, on a node without the store.
    pub(super) fetch_awaited: watch::Sender<()>,
    pub(super) peers: Mutex<Peers>,
    pub(super) to_peers: Mailbox<PeerMessage>,
    /// A new stream needs an offer that is yet to be made.
    pub(super) offer_wanted: Notify,
    /// The ticket of the last offer, and what it was made from.
    pub(super) offered: Mutex<Option<(u32, Arc<Answers>)>>,
    pub(super) fetcher: Fetcher,
    pub(super) repeats: Mutex<Repeats>,
    pub(super) incidents: Incidents,
    pub forwarder: Arc<Forwarder>,
}

impl Mirror {
    pub(super) fn new(upstream: Upstream, view: View, to_peers: Mailbox<PeerMessage>) -> Self {
        Self {
            id: upstream.key.mirror_id(),
            environment: upstream
                .environment
                .clone()
                .or(upstream.key.environment())
                .map(OnceLock::from)
                .unwrap_or_default(),
            server_key: Token::presented(upstream.key.as_bytes()),
            started_at: Instant::now(),
            view: watch::Sender::new(view),
            wake: Notify::new(),
            hints: watch::Sender::default(),
            fetch_awaited: watch::Sender::default(),
            peers: Mutex::default(),
            to_peers,
            offer_wanted: Notify::new(),
            offered: Mutex::default(),
            fetcher: Fetcher::new(
                upstream.key.kind,
                &upstream.url,
                upstream.key.headers(),
                &upstream.trust,
                || {},
            ),
            repeats: Mutex::default(),
            incidents: Incidents::default(),
            forwarder: Arc::new(Forwarder::new(upstream.key.kind, &upstream.url, &upstream.trust)),
            upstream,
        }
    }

    pub fn kind(&self) -> UpstreamKind {
        self.upstream.key.kind
    }

    /// Without a copy or a fault, shortly after its start.
    pub fn is_starting(&self) -> bool {
        !self.view.borrow().has_started() && self.started_at.elapsed() < START_TIMEOUT
    }

    pub async fn started(&self) {
        timeout_at(
            self.started_at + START_TIMEOUT,
            self.view.subscribe().wait_for(View::has_started),
        )
        .await
        .ok();
    }

    /// Names it in logs and metrics.
    pub fn short_id(&self) -> &str {
        &self.id[..SHORT_ID_LENGTH]
    }

    /// `None` until the first document has told it.
    pub fn environment(&self) -> Option<&EnvironmentKey> {
        self.environment.get()
    }

    pub fn is_key_refused(&self) -> bool {
        self.view.borrow().state.checks.is_key_refused()
    }

    /// `None` if there is no copy, or the node may be behind.
    pub fn answers_now(&self) -> Option<Arc<Answers>> {
        let view = self.view.borrow();
        view.answers.clone().filter(|_| view.is_current(Instant::now()))
    }

    /// Waits while the node may be behind. `None` if there is no copy.
    pub async fn answers(&self) -> Option<Arc<Answers>> {
        if let Some(answers) = self.answers_now() {
            return Some(answers);
        }
        let (asked_at, mut view) = (Instant::now(), self.view.subscribe());
        self.wake.notify_one();
        self.fetch_awaited.send_if_modified(|()| view.borrow().is_alone());
        let current = timeout(CATCH_UP_TIMEOUT, view.wait_for(|view| view.is_current(asked_at)));
        current.await.ok()?.ok()?.answers.clone()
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
        self.view.borrow().state.checks.history.greatest
    }

    /// What the flag API should come to show. The mirror's own events ask for nothing.
    pub fn announcement_in(&self, stored: &Stored) -> Announcement {
        let view = self.view.borrow();
        match view.is_alone() || view.state.is_announced_by(stored) || stored.change.is_repeat {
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
        self.hints.send_replace(Announcement::default());
        self.to_peers.post(PeerMessage {
            mirror: self.id.clone(),
            is_hint: true,
            ..PeerMessage::default()
        });
    }

    /// Every change of the environment but the mirror's own is a hint too.
    pub(super) fn hear(&self, stored: &Stored) {
        let mut is_hint = false;
        let is_new = self.view.send_if_modified(|view| {
            is_hint = !view.state.is_announced_by(stored) && !stored.change.is_repeat;
            let is_new = stored.greatest > view.announced;
            view.announced = view.announced.max(stored.greatest);
            is_new
        });
        if is_hint {
            self.hints.send_replace((&stored.change).into());
        }
        if is_new {
            self.repeats.lock().hear(Instant::now(), stored.change.is_repeat);
            self.wake.notify_one();
        }
    }
}
