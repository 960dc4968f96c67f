//! The live feed of evaluations, from every node to every viewer. It is best effort: whatever
//! does not fit is dropped and counted, and nothing here ever makes a delivery wait.

mod event;
mod overview;
mod peers;
mod viewer;

use std::{
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

pub use event::{Eval, MAX_BATCH_BYTES, Posted, read_batch};
use parking_lot::Mutex;
use tokio::sync::{Notify, broadcast, mpsc, watch};
pub use viewer::Viewer;

use crate::{
    access::Access, budget::Budget, hub::Hub, settings::Reloading, store::Store, tasks::Tasks,
    telemetry::METRICS,
};

const RING: usize = 500;
/// How far a viewer may fall behind before it misses events.
const FEED: usize = 8192;
/// One change can make a million evaluations, and formatting them competes with its delivery.
const OWN_PER_SECOND: u32 = 2000;
const POSTED_PER_SECOND: u32 = 10_000;
const MOST_BATCHES_WAITING: usize = 2048;

pub struct Tail {
    viewers_here: AtomicUsize,
    viewers_elsewhere: AtomicUsize,
    viewers_changed: Notify,
    own_budget: Mutex<Budget>,
    posted_budget: Mutex<Budget>,
    history: Mutex<History>,
    feed: broadcast::Sender<Arc<Eval>>,
    to_peers: mpsc::Sender<Vec<Arc<Eval>>>,
    /// The last `overview` message.
    overview: watch::Sender<Arc<str>>,
}

#[derive(Default)]
struct History {
    ring: VecDeque<Arc<Eval>>,
    total: u64,
}

impl Tail {
    pub fn start(
        store: &Store,
        hub: Hub,
        access: Reloading<Arc<Access>>,
        tasks: &mut Tasks,
    ) -> Arc<Self> {
        let (to_peers, batches) = mpsc::channel(MOST_BATCHES_WAITING);
        let tail = Arc::new(Self {
            viewers_here: AtomicUsize::new(0),
            viewers_elsewhere: AtomicUsize::new(0),
            viewers_changed: Notify::new(),
            own_budget: Mutex::new(Budget::new(OWN_PER_SECOND, OWN_PER_SECOND)),
            posted_budget: Mutex::new(Budget::new(POSTED_PER_SECOND, POSTED_PER_SECOND)),
            history: Mutex::default(),
            feed: broadcast::Sender::new(FEED),
            to_peers,
            overview: watch::Sender::default(),
        });
        let observer = overview::Observer::new(hub, access);
        tasks.spawn(peers::run(Arc::clone(&tail), store.bus(), batches, observer));
        tail
    }

    /// On all nodes.
    pub fn viewers(&self) -> usize {
        self.viewers_here.load(Relaxed) + self.viewers_elsewhere.load(Relaxed)
    }

    /// `events` is called only if some of its `count` events fit.
    pub fn evaluated<I: Iterator<Item = Eval>>(&self, count: usize, events: impl FnOnce() -> I) {
        let allowed = allow(&self.own_budget, count);
        if allowed > 0 {
            self.spread(events().take(allowed));
        }
    }

    pub fn posted(&self, events: Vec<Posted>, access: &Access) {
        let allowed = allow(&self.posted_budget, events.len());
        self.spread(events.into_iter().take(allowed).map(|event| event.into_eval(access)));
    }

    fn spread(&self, events: impl Iterator<Item = Eval>) {
        let events: Vec<_> = events.map(Arc::new).collect();
        self.show(&events);
        if let Err(refused) = self.to_peers.try_send(events) {
            METRICS.tail_dropped.inc_by(refused.into_inner().len() as u64);
        }
    }

    /// The lock keeps a viewer's backfill and its feed from overlapping.
    fn show(&self, events: &[Arc<Eval>]) {
        let mut history = self.history.lock();
        history.total += events.len() as u64;
        for event in events {
            if history.ring.len() == RING {
                history.ring.pop_front();
            }
            history.ring.push_back(Arc::clone(event));
            self.feed.send(Arc::clone(event)).ok();
        }
    }
}

fn allow(budget: &Mutex<Budget>, wanted: usize) -> usize {
    let allowed = budget.lock().take(wanted);
    METRICS.tail_dropped.inc_by((wanted - allowed) as u64);
    allowed
}
