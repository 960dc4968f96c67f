//! The recent evaluations, and their broadcast to the viewers on this node.

use std::{
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use parking_lot::Mutex;
use tokio::sync::{Notify, broadcast, mpsc, watch};

use super::event::{Eval, PostedEval};
use crate::{access::Access, support::rate_limit::RateLimit, telemetry::METRICS};

const RING: usize = 500;

/// How far a viewer may fall behind before it misses events.
const FEED: usize = 8192;

/// One change can make a million evaluations, and formatting them competes with its delivery.
const OWN_PER_SECOND: u32 = 2000;

const POSTED_PER_SECOND: u32 = 10_000;

pub struct Tail {
    pub viewers_here: AtomicUsize,
    pub viewers_elsewhere: AtomicUsize,
    pub viewers_changed: Notify,
    own_limit: Mutex<RateLimit>,
    posted_limit: Mutex<RateLimit>,
    pub history: Mutex<History>,
    pub feed: broadcast::Sender<Arc<Eval>>,
    to_peers: mpsc::Sender<Vec<Arc<Eval>>>,
    /// The last `overview` message.
    pub overview: watch::Sender<Arc<str>>,
}

#[derive(Default)]
pub struct History {
    pub ring: VecDeque<Arc<Eval>>,
    pub total: u64,
}

impl Tail {
    pub fn new(to_peers: mpsc::Sender<Vec<Arc<Eval>>>) -> Self {
        Self {
            viewers_here: AtomicUsize::new(0),
            viewers_elsewhere: AtomicUsize::new(0),
            viewers_changed: Notify::new(),
            own_limit: Mutex::new(RateLimit::new(OWN_PER_SECOND, OWN_PER_SECOND)),
            posted_limit: Mutex::new(RateLimit::new(POSTED_PER_SECOND, POSTED_PER_SECOND)),
            history: Mutex::default(),
            feed: broadcast::Sender::new(FEED),
            to_peers,
            overview: watch::Sender::default(),
        }
    }

    /// On all nodes.
    pub fn viewers(&self) -> usize {
        self.viewers_here.load(Relaxed) + self.viewers_elsewhere.load(Relaxed)
    }

    /// `events` is called only if some of its `count` events fit.
    pub fn evaluated<I: Iterator<Item = Eval>>(&self, count: usize, events: impl FnOnce() -> I) {
        let allowed = allow(&self.own_limit, count);
        if allowed > 0 {
            self.publish(events().take(allowed));
        }
    }

    pub fn posted(&self, events: Vec<PostedEval>, access: &Access) {
        let allowed = allow(&self.posted_limit, events.len());
        self.publish(events.into_iter().take(allowed).map(|event| event.into_eval(access)));
    }

    fn publish(&self, events: impl Iterator<Item = Eval>) {
        let events: Vec<_> = events.map(Arc::new).collect();
        self.show(&events);
        if let Err(refused) = self.to_peers.try_send(events) {
            METRICS.tail_dropped.inc_by(refused.into_inner().len() as u64);
        }
    }

    /// The lock keeps a viewer's backfill and its feed from overlapping.
    pub fn show(&self, events: &[Arc<Eval>]) {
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

fn allow(limit: &Mutex<RateLimit>, wanted: usize) -> usize {
    let allowed = limit.lock().take(wanted);
    METRICS.tail_dropped.inc_by((wanted - allowed) as u64);
    allowed
}
