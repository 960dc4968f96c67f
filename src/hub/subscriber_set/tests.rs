//! The subscriber set against a model, under any order of subscribe, change, stall and leave.

use std::{
    cell::RefCell,
    collections::BTreeSet,
    rc::Rc,
    task::{Context, Waker},
    time::Duration,
};

use proptest::prelude::*;

use super::*;
use crate::{
    change::{ChangeId, Details, Epoch, Stored, Time},
    flag_system::{Dialect, Frame, Heartbeat, flagsmith::SdkQuirk},
    hub::{ComputedOutput, EndReason, Payload, Reach, Version},
    store::{AckGuard, DeliveryEvent},
    support::mailbox::Mailbox,
};

const ENVIRONMENTS: usize = 2;
const FLAGSMITH: Payload = Payload::Events(Dialect::Flagsmith(SdkQuirk::None));
const WRITE_TIMEOUT: Millis = 30_000;

/// The far end of a writer.
#[derive(Default)]
struct Peer {
    environment: usize,
    /// The latest sequence of its environment when it joined.
    joined_at: u64,
    stalled: bool,
    in_flight: Option<Frame>,
    received: Vec<u64>,
    /// Those of them that named their flag.
    named: Vec<u64>,
    heartbeats: usize,
    closed: bool,
    /// How many changes there had been by then.
    closed_after: Option<u64>,
    /// For a computed payload: the version and the sequence that its flag API is being asked for.
    requested: Option<(Version, u64)>,
    covers: Version,
    /// The sequence of the values that are computed, and not yet sent.
    diff: Option<u64>,
}

impl Peer {
    fn has(&self) -> u64 {
        self.received.last().copied().unwrap_or(0)
    }

    fn flush(&mut self) -> WriteStatus {
        if self.stalled {
            return WriteStatus::Pending;
        }
        if let Some(frame) = self.in_flight.take() {
            let text = str::from_utf8(frame.text()).unwrap();
            let id = text.lines().find_map(|line| ChangeId::parse(line.strip_prefix("id: ")?));
            self.received.extend(id.map(|id| id.sequence));
            self.named.extend(id.filter(|_| text.contains("flagKey")).map(|id| id.sequence));
            self.heartbeats += usize::from(text.contains("heartbeat"));
        }
        WriteStatus::Written
    }
}

struct FakeWriter(Rc<RefCell<Peer>>);

impl ClientWriter for FakeWriter {
    fn send(&mut self, frame: &Frame) -> WriteStatus {
        let mut peer = self.0.borrow_mut();
        assert!(peer.in_flight.replace(frame.clone()).is_none(), "two writes in flight");
        peer.flush()
    }

    fn finish(&mut self, _: EndReason) -> WriteStatus {
        self.send(&Frame::NOTHING)
    }

    fn compute(&mut self, version: Version, latest: Option<&Stored>) {
        let mut peer = self.0.borrow_mut();
        peer.requested = Some((version, latest.map_or(0, |latest| latest.position.sequence)));
    }

    fn computed(&self) -> ComputedOutput {
        let peer = self.0.borrow();
        ComputedOutput { covers: peer.covers, has_bytes: peer.diff.is_some() }
    }

    fn send_computed(&mut self) -> WriteStatus {
        let sequence = self.0.borrow_mut().diff.take().unwrap();
        self.send(&Frame::event(ChangeId { stamp: 1, sequence }, "diff", "{}"))
    }
}

impl Drop for FakeWriter {
    fn drop(&mut self) {
        self.0.borrow_mut().closed = true;
    }
}

#[derive(Clone, Debug)]
enum Step {
    Join {
        environment: usize,
        payload: Payload,
    },
    Change {
        environment: usize,
        urgent: bool,
    },
    /// The hub answers a new interest.
    Answer {
        environment: usize,
    },
    /// The flag API answers for a client with a computed payload.
    Compute(usize),
    Stall(usize),
    Resume(usize),
    Leave(usize),
    Wait(Millis),
    Turn,
}

struct World {
    subscribers: SubscriberSet<FakeWriter>,
    peers: Vec<(SubscriberId, Rc<RefCell<Peer>>)>,
    recent: [RecentChanges; ENVIRONMENTS],
    /// The environment of each change, by sequence from 1.
    changes: Vec<usize>,
    tallies: [Tallies; ENVIRONMENTS],
    releases: Mailbox<u64>,
    released: BTreeSet<u64>,
}

fn key(environment: usize) -> EnvironmentKey {
    EnvironmentKey::new(&environment.to_string()).unwrap()
}

impl World {
    fn new(spread: Millis) -> Self {
        let timing = HubConfig {
            heartbeat: Duration::from_secs(15),
            write_timeout: Duration::from_millis(WRITE_TIMEOUT),
            max_stream_age: None,
            drain: Duration::from_secs(20),
            spread: Duration::from_millis(spread),
        };
        Self {
            subscribers: SubscriberSet::new(timing, true),
            peers: Vec::new(),
            recent: std::array::from_fn(|_| RecentChanges::after_gap(0, Epoch(1), None)),
            changes: Vec::new(),
            tallies: Default::default(),
            releases: Mailbox::default(),
            released: BTreeSet::new(),
        }
    }

    fn sequence(&self, environment: usize) -> u64 {
        self.recent[environment].position().sequence
    }

    fn apply(&mut self, step: Step) {
        match step {
            Step::Join { environment, payload } => {
                let joined_at = self.sequence(environment);
                let peer =
                    Rc::new(RefCell::new(Peer { environment, joined_at, ..Peer::default() }));
                let subscription = Subscription {
                    key: key(environment),
                    resume: None,
                    heartbeat: Heartbeat::Comment,
                    payload,
                    client_key: None,
                };
                self.subscribers.join(
                    ClientId(self.peers.len() as u64),
                    subscription,
                    &Access::default(),
                    |id| {
                        self.peers.push((id, Rc::clone(&peer)));
                        FakeWriter(peer)
                    },
                );
                for change in self.subscribers.effects().watch_changes.drain(..) {
                    if let WatchChange::Began(_, status) = change {
                        status.set_counted(self.recent[environment].version);
                    }
                }
            }
            Step::Change { environment, urgent } => {
                self.changes.push(environment);
                let sequence = self.changes.len() as u64;
                let mut stored = Stored::example(1, sequence);
                stored.change.urgent = urgent;
                stored.change.details =
                    Details { flag_key: Some("a".into()), ..Details::default() }.shared();
                self.recent[environment] = self.recent[environment].then(stored.clone());
                self.tallies[environment].add(&stored, false, self.recent[environment].version);
                let guard = Some(AckGuard::new(sequence, self.releases.clone()));
                self.subscribers.update(
                    &key(environment),
                    self.recent[environment].clone(),
                    &self.tallies[environment],
                    Round { urgent, guard },
                );
            }
            Step::Answer { environment } => {
                self.subscribers.update(
                    &key(environment),
                    self.recent[environment].clone(),
                    &self.tallies[environment],
                    Round::default(),
                );
            }
            Step::Compute(peer) => self.act(peer, |peer| {
                if let Some((version, sequence)) = peer.requested.take() {
                    (peer.covers, peer.diff) = (version, Some(sequence));
                }
                WriteStatus::Pending
            }),
            Step::Stall(peer) => self.act(peer, |peer| {
                peer.stalled = true;
                WriteStatus::Pending
            }),
            Step::Resume(peer) => self.act(peer, |peer| {
                peer.stalled = false;
                peer.flush()
            }),
            Step::Leave(peer) => self.act(peer, |_| WriteStatus::Gone),
            Step::Wait(span) => self.subscribers.set_clock(self.subscribers.context.now + span),
            Step::Turn => self.subscribers.work(2),
        }
        self.check_nothing_is_acknowledged_early();
        self.check_reach();
    }

    fn check_reach(&mut self) {
        for (_, peer) in self.peers.iter().filter(|(_, peer)| peer.borrow().closed) {
            peer.borrow_mut().closed_after.get_or_insert(self.changes.len() as u64);
        }
        for (tally, progress) in self.subscribers.effects().counts.progress.drain(..) {
            tally.add_progress(progress, Time::default());
        }
        for (environment, tallies) in self.tallies.iter().enumerate() {
            let sequences = (1..).zip(&self.changes).filter(|(_, of)| **of == environment);
            let sequences: Vec<u64> = sequences.map(|(sequence, _)| sequence).collect();
            for (tally, sequence) in tallies.after(0).iter().rev().zip(sequences.into_iter().rev())
            {
                let mut expected = Reach::default();
                for peer in self.peers.iter().map(|(_, peer)| peer.borrow()) {
                    let was_there = peer.joined_at < sequence
                        && peer.closed_after.is_none_or(|changes| changes >= sequence);
                    if peer.environment == environment && was_there {
                        expected.owed += 1;
                        *match () {
                            () if peer.has() >= sequence => &mut expected.written,
                            () if peer.closed => &mut expected.ended,
                            () => &mut expected.waiting,
                        } += 1;
                    }
                }
                let Reach { owed, written, ended, waiting, waiting_for_flag_api, .. } =
                    tally.reach();
                let waiting = waiting + waiting_for_flag_api;
                assert_eq!(Reach { owed, written, ended, waiting, ..Reach::default() }, expected);
            }
        }
    }

    fn act(&mut self, peer: usize, action: impl FnOnce(&mut Peer) -> WriteStatus) {
        if let Some((id, _)) = self.peers.get(peer).filter(|(_, peer)| !peer.borrow().closed) {
            self.subscribers.progress(*id, |writer| action(&mut writer.0.borrow_mut()));
        }
    }

    /// Lets time pass as a shard does: it works only when busy, or woken by a timer.
    fn run_for(&mut self, span: Millis) {
        let until = self.subscribers.context.now + span;
        loop {
            while self.subscribers.is_busy() {
                self.apply(Step::Turn);
            }
            let Some(timer_due) =
                self.subscribers.next_timer().filter(|timer_due| *timer_due <= until)
            else {
                break;
            };
            self.subscribers.set_clock(timer_due);
        }
        self.subscribers.set_clock(until);
    }

    fn check_nothing_is_acknowledged_early(&mut self) {
        for entry in std::mem::take(&mut self.subscribers.effects().delivery_events) {
            if let DeliveryEvent::Written { client, through } = entry {
                assert!(self.peers[client.0 as usize].1.borrow().has() >= through.sequence);
            }
        }
        self.released.extend(self.releases.take(&Context::from_waker(Waker::noop())));
        for sequence in (1..).take_while(|sequence| self.released.contains(sequence)) {
            for peer in self.peers.iter().map(|(_, peer)| peer.borrow()) {
                let is_owed = peer.environment == self.changes[sequence as usize - 1]
                    && peer.joined_at < sequence;
                assert!(
                    !is_owed || peer.closed || peer.has() >= sequence,
                    "{sequence} was released early"
                );
            }
        }
    }
}

fn step() -> impl Strategy<Value = Step> {
    let environment = || 0..ENVIRONMENTS;
    let dialects = [
        Dialect::Flagsmith(SdkQuirk::None),
        Dialect::Flagsmith(SdkQuirk::ReadsAtEnd),
        Dialect::Flipswitch,
        Dialect::FeatureSignals,
        Dialect::Ofrep,
    ];
    let payloads = dialects.map(Payload::Events).into_iter().chain([Payload::Computed; 2]);
    let payload = prop::sample::select(payloads.collect::<Vec<_>>());
    prop_oneof![
        3 => (environment(), payload).prop_map(|(environment, payload)| Step::Join { environment, payload }),
        3 => (environment(), any::<bool>()).prop_map(|(environment, urgent)| Step::Change { environment, urgent }),
        1 => environment().prop_map(|environment| Step::Answer { environment }),
        2 => (0..10_usize).prop_map(Step::Compute),
        2 => (0..10_usize).prop_map(Step::Stall),
        1 => (0..10_usize).prop_map(Step::Resume),
        1 => (0..10_usize).prop_map(Step::Leave),
        1 => (0..8000_u64).prop_map(Step::Wait),
        4 => Just(Step::Turn),
    ]
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn no_stream_stays_open_and_behind(
        steps in prop::collection::vec(step(), 0..80),
        spread in prop_oneof![Just(0), Just(5000)],
    ) {
        let mut world = World::new(spread);
        let answers = (0..ENVIRONMENTS).map(|environment| Step::Answer { environment });
        steps.into_iter().chain(answers).for_each(|step| world.apply(step));

        world.run_for(spread);
        (0..world.peers.len()).for_each(|peer| world.apply(Step::Compute(peer)));
        for peer in world.peers.iter().map(|(_, peer)| peer.borrow()) {
            prop_assert!(peer.received.is_sorted());
            // An event that names its flag covers no other change.
            for pair in peer.received.windows(2).filter(|pair| peer.named.contains(&pair[1])) {
                let between = &world.changes[pair[0] as usize..pair[1] as usize - 1];
                prop_assert!(!between.contains(&peer.environment));
            }
            prop_assert!(peer.closed || peer.stalled || peer.has() == world.sequence(peer.environment));
        }

        world.run_for(15_000 + WRITE_TIMEOUT);
        for peer in world.peers.iter().map(|(_, peer)| peer.borrow()) {
            prop_assert!(peer.closed || (!peer.stalled && peer.heartbeats > 0));
        }
        prop_assert_eq!(world.released.len(), world.changes.len());

        world.subscribers.clear();
        prop_assert!(world.subscribers.ids().is_empty() && world.subscribers.next_timer().is_none());
    }
}

#[test]
fn a_small_environment_is_not_stuck_behind_a_huge_one() {
    let mut world = World::new(0);
    for environment in [0; 100].into_iter().chain([1]) {
        world.apply(Step::Join { environment, payload: FLAGSMITH });
    }
    for environment in [0, 1] {
        world.apply(Step::Change { environment, urgent: false });
        world.apply(Step::Turn);
    }
    assert_eq!(world.peers[100].1.borrow().received, [2]);
    assert!(world.peers[99].1.borrow().received.is_empty());
}

#[test]
fn a_client_that_fell_behind_gets_only_the_newest_and_then_its_repeat() {
    let mut world = World::new(0);
    world.apply(Step::Join { environment: 0, payload: FLAGSMITH });
    world.apply(Step::Stall(0));
    for _ in 0..100 {
        world.apply(Step::Change { environment: 0, urgent: false });
        world.run_for(10);
    }
    world.apply(Step::Resume(0));
    world.run_for(60_000);
    assert_eq!(world.peers[0].1.borrow().received, [1, 100, 100]);
}

#[test]
fn a_client_up_to_64_behind_hears_each_flag_and_one_further_behind_hears_of_everything() {
    for (behind, named) in [(64, (2..=65).collect()), (65, Vec::new())] {
        let mut world = World::new(0);
        world.apply(Step::Join { environment: 0, payload: Payload::Events(Dialect::Flipswitch) });
        world.apply(Step::Stall(0));
        for _ in 0..=behind {
            world.apply(Step::Change { environment: 0, urgent: false });
            world.run_for(10);
        }
        world.apply(Step::Resume(0));
        world.run_for(60_000);
        let peer = world.peers[0].1.borrow();
        assert_eq!((&peer.named, peer.has()), (&named, behind + 1));
        assert_eq!(peer.received.len(), 1 + named.len().max(1));
    }
}
