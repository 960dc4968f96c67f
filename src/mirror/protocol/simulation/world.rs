//! The nodes, their clients, and the messages on their way, in virtual time.

use std::{collections::BTreeMap, ops::Range, sync::Arc, time::Duration};

use fastrand::Rng;
use tokio::time::Instant;

use super::{
    flag_api::{Edit, FlagApi, Path, edit_in},
    promises::Promises,
    store::Store,
};
use crate::{
    change::{EnvironmentKey, Stored, Time},
    mirror::protocol::{Action, Gate, Input, KeyDigest, KeySettings, MirrorId, NodeId, Protocol},
    store::StoreError,
};

pub const KEYS: [KeyDigest; 2] = [KeyDigest(1), KeyDigest(2)];

pub struct World {
    seed: u64,
    pub rng: Rng,
    start: Instant,
    pub now: Instant,
    /// By their time, and then in the order in which they were made.
    events: BTreeMap<(Instant, u64), (NodeId, Event)>,
    counter: u64,
    pub nodes: Vec<Node>,
    pub api: FlagApi,
    pub store: Store,
    pub backup: Store,
    pub promises: Promises,
    pub bus_loss: f64,
    pub slow_store_until: Instant,
    /// Whether the settings name the keys' environment.
    pub has_tables: bool,
    /// One has its stream at each node.
    clients: Vec<Client>,
    is_logged: bool,
}

pub struct Node {
    id: NodeId,
    protocol: Protocol,
    /// What its clock showed at the start.
    clock: Time,
    pub inputs: Vec<Input>,
    wake_at: Instant,
    pub frozen_until: Instant,
    pub cut_off_until: Instant,
    pub path: Path,
    /// The greatest time and the last stamp.
    heard: BTreeMap<MirrorId, (Time, u64)>,
    shown: BTreeMap<MirrorId, Edit>,
    shown_to_keys: BTreeMap<KeyDigest, Edit>,
    /// Each is a client, when it came, and the floor at that time.
    requests: Vec<(usize, Instant, Edit)>,
}

/// As Flagsmith's SDKs do, it refetches only after an event that is later than its last answer.
#[derive(Default)]
struct Client {
    edit: Option<Edit>,
    time: Time,
    /// Of its last answer, and whether that node polled for itself.
    source: Option<(NodeId, bool)>,
}

enum Event {
    Input(Input),
    /// An action has reached the store, or has failed on its way there.
    AtStore(Action),
    Change(EnvironmentKey, Stored),
    Reconnect,
    Request(usize),
}

fn mirror_of(environment: &EnvironmentKey) -> MirrorId {
    MirrorId::new(Some(environment), None)
}

impl World {
    pub fn new(seed: u64) -> Self {
        let (mut rng, now) = (Rng::with_seed(seed), Instant::now());
        let mut world = Self {
            api: FlagApi { time_moves: rng.bool(), ..FlagApi::default() },
            has_tables: rng.bool(),
            seed,
            rng,
            start: now,
            now,
            events: BTreeMap::new(),
            counter: 0,
            nodes: Vec::new(),
            store: Store::default(),
            backup: Store::default(),
            promises: Promises::default(),
            bus_loss: 0.0,
            slow_store_until: now,
            clients: Vec::new(),
            is_logged: std::env::var_os("SIMULATION_LOG").is_some(),
        };
        (0..3).for_each(|index| world.restart(index));
        world.restart_clients();
        world
    }

    pub fn millis(&mut self, range: Range<u64>) -> Duration {
        Duration::from_millis(self.rng.u64(range))
    }

    pub fn log(&self, line: impl FnOnce() -> String) {
        if self.is_logged {
            println!("{:.3?} {}", self.now - self.start, line());
        }
    }

    pub fn restart(&mut self, index: usize) {
        self.counter += 1;
        let (id, skew) = (NodeId(self.counter), [0, 30, 30, 60][self.rng.usize(..4)]);
        let old = (index < self.nodes.len()).then(|| self.nodes.remove(index));
        let node = Node {
            id,
            protocol: Protocol::new(id, true, self.now),
            clock: Time::from_micros(
                (1_700_000_000 + skew) * 1_000_000 + self.rng.u64(..1_000_000),
            ),
            inputs: Vec::new(),
            wake_at: self.now,
            frozen_until: self.now,
            cut_off_until: old.as_ref().map_or(self.now, |old| old.cut_off_until),
            path: old.as_ref().map_or(Path::Well, |old| old.path),
            heard: BTreeMap::new(),
            shown: BTreeMap::new(),
            shown_to_keys: BTreeMap::new(),
            requests: Vec::new(),
        };
        self.schedule(node.cut_off_until.max(self.now), id, Event::Reconnect);
        self.nodes.insert(index, node);
        self.configure(index, &KEYS);
        old.into_iter().flat_map(|old| old.requests).for_each(|(client, ..)| self.refetch(client));
    }

    pub fn restart_clients(&mut self) {
        self.clients = self.nodes.iter().map(|_| Client::default()).collect();
        (0..self.clients.len()).for_each(|client| self.refetch(client));
    }

    pub fn configure(&mut self, index: usize, keys: &[KeyDigest]) {
        let environment = self.has_tables.then(|| self.api.environment());
        let settings = keys.iter().map(|&digest| {
            let environment = environment.clone();
            KeySettings { digest, api: 0, environment, shares_mirror: true, poll: None }
        });
        let node = &mut self.nodes[index];
        node.protocol.configure(self.now, settings.collect());
        node.shown_to_keys.retain(|key, _| keys.contains(key));
        node.wake_at = self.now;
    }

    pub fn cut_off(&mut self, index: usize, until: Instant) {
        let node = &mut self.nodes[index];
        node.cut_off_until = node.cut_off_until.max(until);
        self.schedule(self.nodes[index].cut_off_until, self.nodes[index].id, Event::Reconnect);
    }

    pub fn restore_store(&mut self) {
        self.store = self.backup.clone();
        self.promises.note_restore(self.now);
        let waiting = self.nodes.iter_mut().flat_map(|node| &mut node.requests);
        waiting.for_each(|(.., floor)| *floor = 0);
    }

    /// The node that polls with the first key, and the edit that it has.
    pub fn poller_and_edit(&self) -> (usize, Edit) {
        let poller = self.store.catalog.keys[&KEYS[0]].poller;
        let index = self.nodes.iter().position(|node| Some(node.id) == poller).unwrap();
        (index, self.nodes[index].shown[&mirror_of(&self.api.environment())])
    }

    pub fn run_with_edits(&mut self, span: Duration) {
        let until = self.now + span;
        while self.now < until {
            self.api.edit();
            let pause = self.millis(50..2500).min(until - self.now);
            self.run(pause);
        }
    }

    pub fn run(&mut self, span: Duration) {
        let until = self.now + span;
        loop {
            let wakes = self.nodes.iter().map(|node| node.wake_at.max(node.frozen_until)).zip(0..);
            let (wake_at, index) = wakes.min().unwrap();
            let event_at = self.events.first_key_value().map_or(wake_at, |((at, _), _)| *at);
            self.now = wake_at.min(event_at).min(until).max(self.now);
            if self.now == until {
                return;
            } else if wake_at <= event_at {
                self.step(index);
            } else if let Some((_, (id, event))) = self.events.pop_first() {
                self.happen(id, event);
            }
        }
    }

    pub fn assert_all_have_the_last_edit(&self) {
        let (mirror, last) = (mirror_of(&self.api.environment()), Some(self.api.current));
        for node in &self.nodes {
            let edit = node.shown.get(&mirror).copied();
            let is_alone = node.protocol.mirrors().any(|(.., shown)| shown.gate.is_alone());
            assert!(
                edit == last && !is_alone,
                "seed {}: {:?} ends on {edit:?}",
                self.seed,
                node.id
            );
        }
        let latest = self.store.latest(&self.api.environment());
        for (index, client) in self.clients.iter().enumerate() {
            let is_ahead = latest.is_none_or(|latest| client.time >= latest.greatest);
            let lost_its_repeat = client.source.is_some_and(|(id, was_alone)| {
                (was_alone || is_ahead) && self.nodes.iter().all(|node| node.id != id)
            });
            let is_right = client.edit == last || lost_its_repeat;
            assert!(is_right, "seed {}: client {index} ends on {:?}", self.seed, client.edit);
        }
    }

    pub fn step(&mut self, index: usize) {
        let (now, mirror) = (self.now, mirror_of(&self.api.environment()));
        let node = &mut self.nodes[index];
        if now < node.frozen_until {
            return;
        }
        let inputs = node.inputs.drain(..).chain([Input::Used(mirror)]);
        let (actions, wake_at) =
            node.protocol.step(now, node.clock.after(now - self.start), inputs);
        node.wake_at = wake_at;
        if let Err(breach) = self.serve(index) {
            panic!("seed {} at {:?}: {breach}", self.seed, now - self.start);
        }
        for action in actions {
            self.perform(index, action);
        }
        if self.nodes[index].protocol.has_stopped() {
            self.restart(index);
        }
    }

    /// Checks what the node would answer now, and answers the requests that its gate admits.
    fn serve(&mut self, index: usize) -> Result<(), String> {
        let (now, current) = (self.now, mirror_of(&self.api.environment()));
        let (node, promises) = (&mut self.nodes[index], &mut self.promises);
        node.shown.retain(|id, _| node.protocol.mirrors().any(|(kept, ..)| kept == *id));
        for (id, _, shown) in node.protocol.mirrors() {
            let Some(edit) = shown.document.map(|document| edit_in(document)) else { continue };
            let before = node.shown.insert(id, edit);
            if self.is_logged && before != Some(edit) {
                println!(
                    "{:.3?} {:?} has {edit}, alone: {}",
                    now - self.start,
                    node.id,
                    shown.gate.is_alone()
                );
            }
            promises.check_shown(node.id, before, edit)?;
            let (greatest, stamp) = node.heard.get(&id).copied().unwrap_or_default();
            let admits =
                |at| shown.gate.admits(at, now, greatest > shown.time, stamp == shown.stamp);
            let read_at =
                if let Gate::Shared { read_at, .. } = shown.gate { Some(read_at) } else { None };
            let admitted = node.requests.extract_if(.., |(_, at, _)| id == current && admits(*at));
            for (client, _, floor) in admitted {
                let source = Some((node.id, read_at.is_none()));
                self.clients[client] = Client { edit: Some(edit), time: shown.time, source };
                if let Some(read_at) = read_at {
                    promises.check_shared(id, edit, floor, read_at)?;
                }
            }
            if let Some(read_at) = read_at.filter(|_| admits(now)) {
                promises.check_shared(id, edit, promises.floor(id), read_at)?;
            }
        }
        for (key, report) in node.protocol.keys() {
            if let Some(&edit) = node.shown.get(&report.mirror) {
                promises.check_shown(node.id, node.shown_to_keys.insert(key, edit), edit)?;
            }
        }
        Ok(())
    }

    fn perform(&mut self, index: usize, action: Action) {
        let Node { id, path, cut_off_until, .. } = self.nodes[index];
        match action {
            Action::Fetch(fetch) => {
                let outcome = self.api.answer(fetch.key, path, &mut self.rng);
                let edit = outcome.as_deref().map(edit_in).ok();
                self.log(|| format!("{id:?} fetches {edit:?} with {:?}", fetch.key));
                if let Some(edit) = edit.filter(|edit| *edit < self.api.current) {
                    self.promises.note_older_document(id, edit);
                }
                let is_slow = path == Path::Slow && self.rng.bool();
                let took = self.millis(if is_slow { 500..4000 } else { 5..80 });
                // A slow fetch is sent twice, so the API's own time is short.
                let input = Input::Fetch(fetch, outcome, took.min(Duration::from_millis(300)));
                self.schedule(self.now + took, id, Event::Input(input));
            }
            Action::Send(heartbeat) => {
                for other in 0..self.nodes.len() {
                    let is_cut_off = self.now < cut_off_until.max(self.nodes[other].cut_off_until);
                    if other != index && !is_cut_off && self.rng.f64() >= self.bus_loss {
                        let event = Event::Input(Input::Heartbeat(heartbeat.clone()));
                        self.schedule_soon(self.nodes[other].id, event);
                    }
                }
            }
            Action::LocalEvent { mirror, time, .. } => self.tell_client(index, mirror, time),
            Action::WarnOfRestore(_) => {}
            action => self.schedule_soon(id, Event::AtStore(action)),
        }
    }

    fn happen(&mut self, id: NodeId, event: Event) {
        let index = self.nodes.iter().position(|node| node.id == id);
        let is_cut_off = index.is_none_or(|index| self.now < self.nodes[index].cut_off_until);
        let (index, event) = match (index, event) {
            (_, Event::AtStore(action)) => return self.at_store(id, action, is_cut_off),
            (None, Event::Request(client)) => return self.refetch(client),
            (None, _) => return,
            (Some(index), event) => (index, event),
        };
        let (node, current) = (&mut self.nodes[index], self.api.environment());
        match event {
            _ if self.now < node.frozen_until => {
                return self.schedule(self.nodes[index].frozen_until, id, event);
            }
            Event::Input(input) => node.inputs.push(input),
            Event::Request(client) => {
                node.requests.push((client, self.now, self.promises.floor(mirror_of(&current))));
                node.inputs.push(Input::Asked(mirror_of(&current)));
            }
            Event::Change(environment, stored) if !is_cut_off => {
                let (mirror, time) = (mirror_of(&environment), stored.greatest);
                let heard = node.heard.entry(mirror).or_default();
                *heard = (heard.0.max(time), stored.stamp);
                node.inputs.push(Input::Heard(mirror, stored));
                self.tell_client(index, mirror, time);
            }
            Event::Reconnect if !is_cut_off => {
                node.heard.clear();
                node.inputs.extend(node.protocol.mirrors().map(|(id, ..)| Input::Resync(id)));
                let time = self.store.latest(&current).map(|latest| latest.greatest);
                self.tell_client(index, mirror_of(&current), time.unwrap_or_default());
            }
            _ => return,
        }
        self.step(index);
    }

    /// A node that is cut off gets an error, though the store may have done what it asked.
    fn at_store(&mut self, id: NodeId, action: Action, is_cut_off: bool) {
        let changes = self.store.changes.len();
        let mut unreached = (is_cut_off && self.rng.u8(..8) > 0).then(|| self.store.clone());
        let store = unreached.as_mut().unwrap_or(&mut self.store);
        let fails = if is_cut_off { Err(StoreError::new("cut off")) } else { Ok(()) };
        let input = match action {
            Action::Read => {
                Input::Read(fails.map(|()| (store.revision, Arc::clone(&store.catalog))))
            }
            Action::Write { catalog, revision, .. } => {
                Input::Write(fails.and(Ok(store.write(catalog, revision))))
            }
            Action::Job(mirror, job) => Input::Job(mirror, fails.and(Ok(store.run(job)))),
            Action::Import(_) => Input::Import(fails.map(|()| Vec::new())),
            Action::Remove(_, name) => return drop(store.pieces.remove(&name)),
            _ => unreachable!("it does not go to the store"),
        };
        if let Some((environment, stored)) = self.store.changes.get(changes).cloned() {
            let edit = self.store.edits.get(&stored.stamp).copied();
            self.log(|| format!("{id:?} announces {edit:?} with the time {}", stored.greatest));
            self.promises.raise_floor(mirror_of(&environment), edit.unwrap_or_default());
            for index in 0..self.nodes.len() {
                let event = Event::Change(environment.clone(), stored.clone());
                self.schedule_soon(self.nodes[index].id, event);
            }
        }
        let timeout = if is_cut_off { self.millis(0..2000) } else { self.delay() };
        self.schedule(self.now + timeout, id, Event::Input(input));
    }

    fn tell_client(&mut self, index: usize, mirror: MirrorId, time: Time) {
        let is_later = self.clients.get(index).is_some_and(|client| time > client.time);
        if is_later && mirror == mirror_of(&self.api.environment()) {
            self.refetch(index);
        }
    }

    fn refetch(&mut self, client: usize) {
        let node = self.nodes[self.rng.usize(..self.nodes.len())].id;
        self.schedule(self.now + Duration::from_millis(1), node, Event::Request(client));
    }

    fn delay(&mut self) -> Duration {
        self.millis(if self.now < self.slow_store_until { 1..700 } else { 1..10 })
    }

    fn schedule_soon(&mut self, node: NodeId, event: Event) {
        let at = self.now + self.delay();
        self.schedule(at, node, event);
    }

    fn schedule(&mut self, at: Instant, node: NodeId, event: Event) {
        self.counter += 1;
        self.events.insert((at, self.counter), (node, event));
    }
}
