//! The roster against a model, under any order of subscribe, change, stall and leave.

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
    change::{ChangeId, Details, Epoch, Stored},
    dialect::{Dialect, Frame, Heartbeat, flagsmith::Habit},
    mailbox::Mailbox,
    store::{Entry, Hold},
};

const ENVIRONMENTS: usize = 2;
const FLAGSMITH: Dialect = Dialect::Flagsmith(Habit::Streams);
const WRITE_TIMEOUT: Millis = 30_000;

/// The far end of a wire.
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
}

impl Peer {
    fn has(&self) -> u64 {
        self.received.last().copied().unwrap_or(0)
    }

    fn flush(&mut self) -> Flow {
        if self.stalled {
            return Flow::Pending;
        }
        if let Some(frame) = self.in_flight.take() {
            let text = str::from_utf8(frame.text()).unwrap();
            let id = text.lines().find_map(|line| ChangeId::parse(line.strip_prefix("id: ")?));
            self.received.extend(id.map(|id| id.sequence));
            self.named.extend(id.filter(|_| text.contains("flagKey")).map(|id| id.sequence));
            self.heartbeats += usize::from(text.contains("heartbeat"));
        }
        Flow::Written
    }
}

struct FakeWire(Rc<RefCell<Peer>>);

impl Wire for FakeWire {
    const WRITES_PER_TURN: usize = 2;

    fn send(&mut self, frame: &Frame) -> Flow {
        let mut peer = self.0.borrow_mut();
        assert!(peer.in_flight.replace(frame.clone()).is_none(), "two writes in flight");
        peer.flush()
    }

    fn finish(&mut self) -> Flow {
        self.send(&Frame::NOTHING)
    }
}

impl Drop for FakeWire {
    fn drop(&mut self) {
        self.0.borrow_mut().closed = true;
    }
}

#[derive(Clone, Debug)]
enum Step {
    Join {
        environment: usize,
        dialect: Dialect,
    },
    Change {
        environment: usize,
        urgent: bool,
    },
    /// The hub answers a new interest.
    Answer {
        environment: usize,
    },
    Stall(usize),
    Resume(usize),
    Leave(usize),
    Wait(Millis),
    Turn,
}

struct World {
    roster: Roster<FakeWire>,
    peers: Vec<(Seat, Rc<RefCell<Peer>>)>,
    recent: [Recent; ENVIRONMENTS],
    /// The environment of each change, by sequence from 1.
    changes: Vec<usize>,
    releases: Mailbox<u64>,
    released: BTreeSet<u64>,
}

fn key(environment: usize) -> EnvironmentKey {
    EnvironmentKey::new(&environment.to_string()).unwrap()
}

impl World {
    fn new(spread: Millis) -> Self {
        let timing = Timing {
            heartbeat: Duration::from_secs(15),
            write_timeout: Duration::from_millis(WRITE_TIMEOUT),
            max_stream_age: None,
            drain: Duration::from_secs(20),
            spread: Duration::from_millis(spread),
        };
        Self {
            roster: Roster::new(timing, true),
            peers: Vec::new(),
            recent: std::array::from_fn(|_| Recent::after_gap(0, Epoch(1), None)),
            changes: Vec::new(),
            releases: Mailbox::default(),
            released: BTreeSet::new(),
        }
    }

    fn sequence(&self, environment: usize) -> u64 {
        self.recent[environment].position().sequence
    }

    fn apply(&mut self, step: Step) {
        match step {
            Step::Join { environment, dialect } => {
                let joined_at = self.sequence(environment);
                let peer =
                    Rc::new(RefCell::new(Peer { environment, joined_at, ..Peer::default() }));
                let subscription = Subscription {
                    key: key(environment),
                    resume: None,
                    heartbeat: Heartbeat::Comment,
                    dialect,
                    client_key: None,
                };
                self.roster.join(
                    ClientId(self.peers.len() as u64),
                    subscription,
                    &Access::default(),
                    |seat| {
                        self.peers.push((seat, Rc::clone(&peer)));
                        FakeWire(peer)
                    },
                );
            }
            Step::Change { environment, urgent } => {
                self.changes.push(environment);
                let sequence = self.changes.len() as u64;
                let mut stored = Stored::example(1, sequence);
                stored.change.urgent = urgent;
                stored.change.details =
                    Details { flag_key: Some("a".into()), ..Details::default() }.shared();
                self.recent[environment] = self.recent[environment].then(stored);
                let hold = Some(Hold::new(sequence, self.releases.clone()));
                self.roster.learn(
                    &key(environment),
                    self.recent[environment].clone(),
                    Duty { urgent, hold },
                );
            }
            Step::Answer { environment } => {
                self.roster.learn(
                    &key(environment),
                    self.recent[environment].clone(),
                    Duty::default(),
                );
            }
            Step::Stall(peer) => self.act(peer, |peer| {
                peer.stalled = true;
                Flow::Pending
            }),
            Step::Resume(peer) => self.act(peer, |peer| {
                peer.stalled = false;
                peer.flush()
            }),
            Step::Leave(peer) => self.act(peer, |_| Flow::Gone),
            Step::Wait(span) => self.roster.set_clock(self.roster.desk.now + span),
            Step::Turn => self.roster.work(FakeWire::WRITES_PER_TURN),
        }
        self.check_nothing_is_acknowledged_early();
    }

    fn act(&mut self, peer: usize, action: impl FnOnce(&mut Peer) -> Flow) {
        if let Some((seat, _)) = self.peers.get(peer).filter(|(_, peer)| !peer.borrow().closed) {
            self.roster.progress(*seat, |wire| action(&mut wire.0.borrow_mut()));
        }
    }

    /// Lets time pass as a station does: it works only when busy, or woken by an alarm.
    fn run_for(&mut self, span: Millis) {
        let until = self.roster.desk.now + span;
        loop {
            while self.roster.is_busy() {
                self.apply(Step::Turn);
            }
            let Some(alarm) = self.roster.next_alarm().filter(|alarm| *alarm <= until) else {
                break;
            };
            self.roster.set_clock(alarm);
        }
        self.roster.set_clock(until);
    }

    fn check_nothing_is_acknowledged_early(&mut self) {
        for entry in std::mem::take(&mut self.roster.outbox().entries) {
            if let Entry::Written { client, through } = entry {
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
        FLAGSMITH,
        Dialect::Flagsmith(Habit::ReadsAtEnd),
        Dialect::Flipswitch,
        Dialect::FeatureSignals,
        Dialect::Ofrep,
    ];
    let dialect = prop::sample::select(dialects.to_vec());
    prop_oneof![
        3 => (environment(), dialect).prop_map(|(environment, dialect)| Step::Join { environment, dialect }),
        3 => (environment(), any::<bool>()).prop_map(|(environment, urgent)| Step::Change { environment, urgent }),
        1 => environment().prop_map(|environment| Step::Answer { environment }),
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

        world.roster.clear(Flow::Gone);
        prop_assert!(world.roster.is_empty() && world.roster.next_alarm().is_none());
    }
}

#[test]
fn a_small_environment_is_not_stuck_behind_a_huge_one() {
    let mut world = World::new(0);
    for environment in [0; 100].into_iter().chain([1]) {
        world.apply(Step::Join { environment, dialect: FLAGSMITH });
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
    world.apply(Step::Join { environment: 0, dialect: FLAGSMITH });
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
        world.apply(Step::Join { environment: 0, dialect: Dialect::Flipswitch });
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
