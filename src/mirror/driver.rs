//! Runs the protocol: it hands over what happens, and does what the protocol says.

use std::{collections::HashMap, sync::Arc, time::Duration};

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tokio::{
    sync::mpsc,
    task::JoinSet,
    time::{Instant, MissedTickBehavior, interval, sleep_until, timeout, timeout_at},
};

use super::{
    config::Upstream,
    handles::Handles,
    import,
    key::MirrorKey,
    protocol::{Action, Heartbeat, Input, Job, NodeId, Protocol},
    registry::Mirrors,
    storage::Storage,
};
use crate::{
    change::{EnvironmentKey, Time},
    cluster::Cluster,
    flag_system::Document,
    hub::Hub,
    store::{Origin, Store},
    support::{crypto, mailbox::Mailbox, reloading::Reloading, stop::StopSignal, tasks::Tasks},
    telemetry::METRICS,
    upstream::{Cause, Fault},
};

/// For what no input tells of: uses, ages, and repeats that fall due.
const TICK_EVERY: Duration = Duration::from_millis(250);
const COUNT_STREAMS_EVERY: Duration = Duration::from_secs(1);
/// A node that has only just started has not lost the store.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const LEAVE_TIMEOUT: Duration = Duration::from_millis(500);
/// A node of the release with one mirror for each key has its own copy within this time.
const OLDER_NODE_LAG: Duration = Duration::from_secs(3);

pub struct Services {
    pub store: Arc<Store>,
    pub hub: Hub,
    pub cluster: Arc<Cluster>,
    pub has_webhook: Box<dyn Fn(&EnvironmentKey) -> bool + Send + Sync>,
}

/// What goes over the bus.
#[derive(Serialize, Deserialize)]
struct Message {
    mirrors: Option<Heartbeat>,
}

struct Driver {
    protocol: Protocol,
    handles: Handles,
    services: Services,
    storage: Arc<Storage>,
    inputs: Mailbox<Input>,
    running: JoinSet<()>,
    wake_at: Instant,
    started_at: Instant,
    older_node_heard_at: Option<Instant>,
}

/// The mirrors exist before it returns, so that no early request finds its key unknown.
pub async fn start(
    mirrors: Mirrors,
    mut upstreams: Reloading<Vec<Upstream>>,
    services: Services,
    mut bus: mpsc::Receiver<Bytes>,
    stop: StopSignal,
    tasks: &mut Tasks,
) {
    let (now, inputs) = (Instant::now(), Mailbox::default());
    let node = NodeId(crypto::digest_u64(services.cluster.node_id.as_bytes()));
    let mut driver = Driver {
        protocol: Protocol::new(node, services.store.is_shared(), now),
        handles: Handles::new(mirrors, services.hub.clone(), inputs.clone()),
        storage: Arc::new(Storage::new(Arc::clone(&services.store))),
        services,
        inputs,
        running: JoinSet::new(),
        wake_at: now,
        started_at: now,
        older_node_heard_at: None,
    };
    driver.configure(upstreams.current());
    driver.step().await;
    tasks.spawn(async move {
        let [mut ticks, mut counts] = [TICK_EVERY, COUNT_STREAMS_EVERY].map(interval);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        counts.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let has_mirrors = driver.handles.has_mirrors();
            tokio::select! {
                () = driver.inputs.ready() => {}
                () = sleep_until(driver.wake_at) => {}
                _ = ticks.tick(), if has_mirrors => driver.handles.tick(),
                _ = counts.tick(), if has_mirrors => driver.note_listeners(),
                Some(message) = bus.recv() => driver.receive(&message),
                wanted = upstreams.next() => driver.configure(wanted),
                Some(ended) = driver.running.join_next() => {
                    ended.map_err(|error| format!("a mirror failed: {error}"))?;
                    continue;
                }
                () = stop.requested() => break,
            }
            driver.step().await;
        }
        timeout(LEAVE_TIMEOUT, driver.leave()).await.ok();
        Ok(())
    });
}

impl Driver {
    fn configure(&mut self, upstreams: Vec<Upstream>) {
        if !upstreams.is_empty() {
            self.services.cluster.join();
        }
        self.protocol.configure(Instant::now(), self.handles.set_keys(upstreams));
    }

    async fn step(&mut self) {
        let inputs = self.inputs.take_now();
        // Before the clock is read, so that every request which waits unseen came earlier than that.
        self.handles.reset_asked(&inputs);
        let (actions, wake_at) = self.protocol.step(Instant::now(), Time::now(), inputs);
        self.wake_at = wake_at;
        // First, so that an event never comes before the copy that it is about.
        self.handles.update(&self.protocol).await;
        for action in actions {
            self.perform(action);
        }
    }

    async fn leave(&mut self) {
        self.inputs.post(Input::Stop);
        while !self.protocol.has_stopped() {
            timeout_at(self.wake_at, self.inputs.ready()).await.ok();
            self.step().await;
        }
    }

    fn perform(&mut self, action: Action) -> Option<()> {
        let storage = Arc::clone(&self.storage);
        match action {
            Action::Read => {
                let (mut health, until) =
                    (storage.store.health().clone(), self.started_at + CONNECT_TIMEOUT);
                self.spawn(async move {
                    timeout_at(until, health.wait_for(|health| health.ever_reached)).await.ok();
                    Input::Read(storage.read_catalog().await)
                });
            }
            Action::Write { catalog, revision, is_durable } => self.spawn(async move {
                Input::Write(storage.write_catalog(catalog, revision, is_durable).await)
            }),
            Action::Import(digests) => {
                let keys: Vec<_> = digests.iter().filter_map(|it| self.handles.key(*it)).collect();
                self.spawn(async move { Input::Import(import::find(&storage, &keys).await) });
            }
            Action::Job(id, job) => {
                let mirror = self.handles.mirror(id)?;
                // A client may hear this announcement, and refetch from such a node. That one announces
                // its own copy afterwards, unless it is shut down first.
                let has_older_node =
                    self.older_node_heard_at.is_some_and(|at| at.elapsed() < OLDER_NODE_LAG);
                if has_older_node && matches!(job, Job::Append(.., Origin::Mirror { .. })) {
                    mirror.repeats.lock().note_unchecked_answer(Instant::now() + OLDER_NODE_LAG);
                }
                self.spawn(async move { Input::Job(id, storage.run(id, mirror.kind, job).await) });
            }
            Action::Fetch(fetch) => {
                let key = self.handles.key(fetch.key)?;
                self.spawn(async move {
                    let outcome = fetch_document(&key, fetch.fingerprint).await;
                    Input::Fetch(fetch, outcome, key.fetcher.last_duration())
                });
            }
            Action::Remove(id, name) => {
                self.running.spawn(async move { storage.remove(id, name).await });
            }
            Action::Send(heartbeat) => {
                let message = Message { mirrors: Some(heartbeat) };
                self.services.cluster.send(|| serde_json::to_vec(&message).unwrap_or_default());
            }
            Action::LocalEvent { mirror, time, is_repeat } => {
                let mirror = self.handles.mirror(mirror)?;
                mirror.repeats.lock().hear(Instant::now(), is_repeat);
                self.services.hub.announce_locally(mirror.environment()?.clone(), time);
            }
            Action::WarnOfRestore(digest) => tracing::warn!(
                mirror = self.handles.key(digest)?.short_id(),
                "the flag API has given an earlier document for two minutes; taking it for a restore"
            ),
        }
        Some(())
    }

    fn spawn(&mut self, work: impl Future<Output = Input> + Send + 'static) {
        let inputs = self.inputs.clone();
        self.running.spawn(async move { inputs.post(work.await) });
    }

    fn receive(&mut self, message: &[u8]) {
        match serde_json::from_slice(message) {
            Ok(Message { mirrors: Some(heartbeat) }) => {
                self.inputs.post(Input::Heartbeat(heartbeat))
            }
            _ => self.older_node_heard_at = Some(Instant::now()),
        }
    }

    /// A mirror with a stream or a webhook is in use, though nobody may ask it for anything.
    fn note_listeners(&mut self) {
        let (hub, mirrors) = (self.services.hub.clone(), self.handles.registry.clone());
        for mirror in mirrors.all() {
            if mirror.environment().is_some_and(&self.services.has_webhook) {
                mirror.note_use();
            }
        }
        self.running.spawn(async move {
            let clients: HashMap<_, _> = hub.report().await.clients.into_iter().collect();
            let has_clients = |key| clients.get(key).is_some_and(|count| *count > 0);
            let all = mirrors.all();
            all.iter()
                .filter(|it| it.environment().is_some_and(has_clients))
                .for_each(|it| it.note_use());
        });
    }
}

async fn fetch_document(key: &MirrorKey, known: Option<u64>) -> Result<Arc<Document>, Fault> {
    let outcome = key.fetcher.fetch(known).await.and_then(|document| {
        match document.is_of(key.upstream.environment.as_ref()) {
            true => Ok(document),
            false => Err(Cause::Nonsense.with(
                "its document is another environment's; name the table after the client-side key \
                 of the server key's environment",
            )),
        }
    });
    if outcome.is_ok() { &METRICS.mirror_fetches_ok } else { &METRICS.mirror_fetches_failed }.inc();
    outcome
}
