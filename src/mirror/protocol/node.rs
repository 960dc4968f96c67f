//! One node's keys and mirrors, and the step that moves them on.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use tokio::time::Instant;

use super::{
    context::Context,
    gate::Shown,
    ids::{KeyDigest, MirrorId, NodeId},
    key::{Key, KeyReport, KeySettings},
    link::{LinkState, StoreLink},
    messages::{Action, Heartbeat, Input},
    peers::Peers,
    replica::Replica,
    timings::{HEARTBEAT_EVERY, PAUSE_WHILE_AWAITED},
};
use crate::{
    change::{EnvironmentKey, Time},
    store::StoreError,
    upstream::Announcement,
};

pub struct Protocol {
    pub(super) cx: Context,
    pub(super) keys: BTreeMap<KeyDigest, Key>,
    pub(super) replicas: BTreeMap<MirrorId, Replica>,
    pub(super) peers: Peers,
    pub(super) link: StoreLink,
    /// By flag API: no idle mirror is fetched before then.
    pub(super) idle_rests_until: BTreeMap<u64, Instant>,
    heartbeat_at: Instant,
    /// The stamps in the last heartbeat.
    reported: Vec<u64>,
}

impl Protocol {
    pub fn new(node: NodeId, is_shared: bool, now: Instant) -> Self {
        Self {
            cx: Context::new(node, is_shared, now),
            keys: BTreeMap::new(),
            replicas: BTreeMap::new(),
            peers: Peers::default(),
            link: StoreLink::new(now),
            idle_rests_until: BTreeMap::new(),
            heartbeat_at: now,
            reported: Vec::new(),
        }
    }

    /// A mirror keeps its copy for as long as it has any key. Call [`Self::step`] next.
    pub fn configure(&mut self, now: Instant, settings: Vec<KeySettings>) {
        let mut old = std::mem::take(&mut self.keys);
        for settings in settings {
            let (digest, environment) = (settings.digest, settings.environment.clone());
            let mirror = settings.mirror_of(environment.as_ref());
            let is_same = |key: &Key| environment.is_none() || key.mirror == mirror;
            let key = match old.remove(&digest).filter(is_same) {
                Some(key) => key.with_settings(settings),
                None => Key::new(settings, now),
            };
            self.replicas
                .entry(key.mirror)
                .or_insert_with(|| Replica::new(key.mirror, environment));
            self.keys.insert(digest, key);
        }
        self.follow_catalog();
    }

    /// Returns what to do, and when to step again if nothing happens before.
    pub fn step(
        &mut self,
        now: Instant,
        time: Time,
        inputs: impl IntoIterator<Item = Input>,
    ) -> (Vec<Action>, Instant) {
        (self.cx.now, self.cx.time, self.cx.wake_at) = (now, time, now + HEARTBEAT_EVERY);
        inputs.into_iter().for_each(|input| self.take(input));
        let used: BTreeSet<_> = self.keys.values().map(|key| key.mirror).collect();
        self.replicas.retain(|id, _| used.contains(id));
        // A node without mirrors needs neither the catalog nor a permission for it.
        if !self.keys.is_empty() || self.link.catalog.readers.contains(&self.cx.node) {
            self.update_mirrors();
            self.use_catalog();
            self.start_fetches();
            self.send_heartbeat();
        }
        (std::mem::take(&mut self.cx.actions), self.cx.wake_at)
    }

    pub fn mirrors(&self) -> impl Iterator<Item = (MirrorId, Option<&EnvironmentKey>, Shown<'_>)> {
        self.replicas.values().map(|it| (it.id, it.environment.as_ref(), it.shown()))
    }

    pub fn keys(&self) -> impl Iterator<Item = (KeyDigest, KeyReport)> {
        self.keys.iter().map(|(digest, key)| (*digest, self.report(key)))
    }

    /// After [`Input::Stop`].
    pub fn has_stopped(&self) -> bool {
        self.link.state == LinkState::Left
    }

    fn take(&mut self, input: Input) {
        match input {
            Input::Asked(id) => {
                self.link.next_read = self.link.next_read.min(self.cx.now);
                self.with_mirror(id, |replica, cx| {
                    replica.note_use(cx);
                    if replica.is_alone() {
                        replica.want_fetch_after(PAUSE_WHILE_AWAITED);
                    }
                });
            }
            Input::Used(id) => self.with_mirror(id, Replica::note_use),
            Input::Hint(id) => self.with_mirror(id, |replica, cx| {
                replica.hint(cx, Announcement::default());
                cx.heartbeat.hints.push(id);
            }),
            Input::Repeat(id) => self.with_mirror(id, Replica::repeat),
            Input::Heard(id, stored) => {
                self.with_mirror(id, |replica, cx| replica.hear(cx, &stored))
            }
            Input::Resync(id) => self.with_mirror(id, |replica, _| replica.resync()),
            Input::Heartbeat(heartbeat) => self.hear(heartbeat),
            Input::Stop => self.leave(),
            Input::Read(outcome) => self.end_read(outcome),
            Input::Write(outcome) => self.end_write(outcome),
            Input::Import(outcome) => self.end_import(outcome),
            Input::Job(id, outcome) => self.with_mirror(id, |it, cx| it.end_job(cx, outcome)),
            Input::Fetch(fetch, outcome, took) => self.end_fetch(fetch, outcome, took),
        }
    }

    fn with_mirror(&mut self, id: MirrorId, change: impl FnOnce(&mut Replica, &mut Context)) {
        if let Some(replica) = self.replicas.get_mut(&id) {
            change(replica, &mut self.cx);
        }
    }

    fn hear(&mut self, heartbeat: Heartbeat) {
        let now = self.cx.now;
        if heartbeat.node == self.cx.node {
            return;
        }
        self.peers.hear(heartbeat.node, heartbeat.knows, now);
        if heartbeat.has_written {
            self.link.next_read = self.link.next_read.min(now);
        }
        for (id, seconds) in heartbeat.used {
            let at = now.checked_sub(Duration::from_secs(seconds));
            self.with_mirror(id, |replica, _| replica.note_use_elsewhere(at));
        }
        for (id, copy) in heartbeat.unsettled {
            self.with_mirror(id, |replica, _| replica.hear_unsettled(heartbeat.node, copy));
        }
        for id in heartbeat.hints {
            self.with_mirror(id, |replica, cx| replica.hint(cx, Announcement::default()));
        }
    }

    fn send_heartbeat(&mut self) {
        let cx = &mut self.cx;
        let waiting = self.link.catalog.copies.values().filter(|copy| !copy.is_announced);
        let knows: Vec<_> = waiting.map(|copy| copy.stamp).collect();
        let news = std::mem::take(&mut cx.heartbeat);
        let has_news = news.has_written
            || !news.hints.is_empty()
            || knows.iter().any(|stamp| !self.reported.contains(stamp));
        if !cx.is_shared || !(has_news || cx.has_come(self.heartbeat_at)) {
            return;
        }
        let used = self.replicas.values().filter_map(|it| Some((it.id, it.seconds_since_use(cx)?)));
        let unsettled = self.replicas.values().filter_map(|it| Some((it.id, it.unsettled()?)));
        let (used, unsettled) = (used.collect(), unsettled.collect());
        let heartbeat = Heartbeat { node: cx.node, knows: knows.clone(), used, unsettled, ..news };
        cx.actions.push(Action::Send(heartbeat));
        (self.heartbeat_at, self.reported) = (cx.now + HEARTBEAT_EVERY, knows);
    }

    fn report(&self, key: &Key) -> KeyReport {
        let replica = &self.replicas[&key.mirror];
        let store_fault = replica.is_alone().then(|| match &self.link.state {
            LinkState::Lost(cause) => cause.clone(),
            _ => replica.job_failure().cloned().unwrap_or_else(|| {
                StoreError::new("the stored copy is damaged, or differs from this node's")
            }),
        });
        // While the stored copy is loading, the flag API's fault is no reason to refuse a request.
        let is_loading = !replica.has_copy() && replica.knows_copy() && !replica.is_alone();
        KeyReport {
            mirror: key.mirror,
            has_copy: replica.has_copy(),
            checked_at: replica.polling.checked_at,
            poll: replica.poll(),
            fault: key.checks.fault.clone().filter(|_| !is_loading),
            is_refused: key.checks.is_refused,
            is_polling: key.polls(replica.is_alone()),
            store_fault,
        }
    }
}
