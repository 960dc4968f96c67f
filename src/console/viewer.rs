//! One operator's place in the tail, and the messages to send there.

use std::{
    collections::HashSet,
    future::pending,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use serde::Deserialize;
use serde_json::json;
use tokio::{
    sync::{
        broadcast::{self, error::RecvError},
        watch,
    },
    time::{Instant, Interval, MissedTickBehavior, interval_at},
};

use super::{event::Eval, tail::Tail};
use crate::{flag_system::edgeflags, telemetry::METRICS};

const MAX_VIEWERS: usize = 64;
const BACKFILL: usize = 50;
const STATS_EVERY: Duration = Duration::from_secs(5);

#[derive(Deserialize)]
#[serde(tag = "type", rename_all = "kebab-case")]
enum Request {
    Start { filters: Option<Filters>, overview: Option<bool> },
    Filter { filters: Option<Filters> },
    Pause,
    Resume,
    Ping,
}

/// A list that is empty or missing lets everything through.
#[derive(Default, Deserialize)]
struct Filters {
    flags: Option<HashSet<String>>,
    reasons: Option<HashSet<String>>,
}

pub struct Viewer {
    tail: Arc<Tail>,
    filters: Filters,
    has_started: bool,
    /// `None` before the start, and during a pause.
    feed: Option<broadcast::Receiver<Arc<Eval>>>,
    overview: Option<watch::Receiver<Arc<str>>>,
    stats: Interval,
    /// The total at the last stats, and when that was.
    counted: (u64, Instant),
}

impl Filters {
    fn pass(&self, event: &Eval) -> bool {
        [(&self.flags, &event.flag), (&self.reasons, &event.reason)].into_iter().all(
            |(wanted, text)| {
                wanted.as_ref().is_none_or(|wanted| wanted.is_empty() || wanted.contains(text))
            },
        )
    }
}

impl Viewer {
    /// `None` if the node has as many as it takes.
    pub fn new(tail: &Arc<Tail>) -> Option<Self> {
        let one_more = |count| (count < MAX_VIEWERS).then_some(count + 1);
        tail.viewers_here.fetch_update(Relaxed, Relaxed, one_more).ok()?;
        tail.viewers_changed.notify_one();
        let mut stats = interval_at(Instant::now() + STATS_EVERY, STATS_EVERY);
        stats.set_missed_tick_behavior(MissedTickBehavior::Delay);
        Some(Self {
            tail: Arc::clone(tail),
            filters: Filters::default(),
            has_started: false,
            feed: None,
            overview: None,
            stats,
            counted: (tail.history.lock().total, Instant::now()),
        })
    }

    /// Returns the answer, if the message has one.
    pub fn receive(&mut self, message: &[u8]) -> Option<String> {
        edgeflags::parse(message).map_or_else(Some, |request| self.handle(request))
    }

    fn handle(&mut self, request: Request) -> Option<String> {
        match request {
            Request::Start { filters, overview } => {
                self.filters = filters.unwrap_or_default();
                self.overview = (overview == Some(true)).then(|| self.tail.overview.subscribe());
                self.tail.viewers_changed.notify_one();
                return Some(self.start());
            }
            Request::Filter { filters } => self.filters = filters.unwrap_or_default(),
            Request::Pause => self.feed = None,
            Request::Resume if self.has_started => {
                self.feed.get_or_insert_with(|| self.tail.feed.subscribe());
            }
            Request::Resume => {}
            Request::Ping => return Some(edgeflags::PONG.into()),
        }
        None
    }

    /// The next message that nobody asked for. Nothing is lost if the wait is cancelled.
    pub async fn next(&mut self) -> String {
        let overview = async {
            let Some(overview) = &mut self.overview else { return pending().await };
            overview.changed().await.ok();
            overview.borrow_and_update().to_string()
        };
        let event = async {
            let Some(feed) = &mut self.feed else { return pending().await };
            loop {
                match feed.recv().await {
                    Ok(event) if self.filters.pass(&event) => return json!(event).to_string(),
                    Ok(_) => {}
                    Err(RecvError::Lagged(missed)) => METRICS.tail_dropped.inc_by(missed),
                    Err(RecvError::Closed) => pending().await,
                }
            }
        };
        tokio::select! {
            message = overview => message,
            message = event => message,
            _ = self.stats.tick() => self.count(),
        }
    }

    fn start(&mut self) -> String {
        let history = self.tail.history.lock();
        self.has_started = true;
        self.feed = Some(self.tail.feed.subscribe());
        let matching = history.ring.iter().rev().filter(|event| self.filters.pass(event));
        let mut events: Vec<_> = matching.take(BACKFILL).cloned().collect();
        drop(history);
        events.reverse();
        json!({ "type": "backfill", "events": events }).to_string()
    }

    fn count(&mut self) -> String {
        let total = self.tail.history.lock().total;
        let (before, since) = std::mem::replace(&mut self.counted, (total, Instant::now()));
        let rate = ((total - before) as f64 / since.elapsed().as_secs_f64() * 10.0).round() / 10.0;
        json!({ "type": "stats", "total": total, "rate": rate, "dropped": METRICS.tail_dropped.get() }).to_string()
    }
}

impl Drop for Viewer {
    fn drop(&mut self) {
        self.tail.viewers_here.fetch_sub(1, Relaxed);
        self.tail.viewers_changed.notify_one();
    }
}
