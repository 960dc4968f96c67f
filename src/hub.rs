//! Takes each change from the store to every stream of its environment.
//!
//! ```text
//! store ─ dispatcher ─┬─ station ─ wires      a pool of HTTP/1 sockets, one pool per core
//!         (directory) ├─ station ─ wires      the streams of one HTTP/2 connection
//!                     │  (roster)
//!                     └─ line                 one WebSocket, which is sent values, not events
//! ```
//!
//! A [`Station`] lives inside the task that owns its sockets, so a write crosses no thread and
//! takes no lock. The dispatcher only tells each station that an environment changed.
//! The directory and the roster make the decisions, and have no I/O.

mod arrears;
mod directory;
mod dispatcher;
mod laps;
mod lifetime;
mod line;
mod recent;
mod roster;
mod station;

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, AtomicUsize, Ordering},
    },
    time::Duration,
};

use directory::StationId;
use dispatcher::Request;
pub use line::{Cue, Line};
pub use recent::Version;
pub use roster::Seat;
pub use station::Station;
use tokio::{
    sync::{mpsc, oneshot},
    time::Instant,
};

use crate::{
    access::{Access, KeyId},
    change::{ChangeId, EnvironmentKey, Stored},
    dialect::{Dialect, Frame, Heartbeat},
    mailbox::Mailbox,
    settings::Reloading,
    store::{ClientId, News, Store},
    tasks::Tasks,
};

/// Milliseconds since the hub started, or a span of them.
type Millis = u64;
const NEVER: Millis = Millis::MAX;

fn millis(duration: Duration) -> Millis {
    duration.as_millis().try_into().unwrap_or(NEVER)
}

#[derive(Clone, Copy, Debug)]
pub struct Timing {
    pub heartbeat: Duration,
    pub write_timeout: Duration,
    pub max_stream_age: Option<Duration>,
    pub drain: Duration,
    pub spread: Duration,
}

/// What a client asked for.
pub struct Subscription {
    pub key: EnvironmentKey,
    /// From `Last-Event-ID`.
    pub resume: Option<ChangeId>,
    pub heartbeat: Heartbeat,
    pub dialect: Dialect,
    /// `None` on an open route.
    pub client_key: Option<KeyId>,
}

/// What the node is doing now, for the console.
#[derive(Default)]
pub struct Census {
    pub clients: Vec<(EnvironmentKey, usize)>,
    /// The last that it heard of, oldest first.
    pub changes: Vec<(EnvironmentKey, Stored)>,
}

/// How many subscribers of one environment a station has.
#[derive(Clone, Default)]
pub struct Headcount(Arc<AtomicUsize>);

impl Headcount {
    fn set(&self, subscribers: usize) {
        self.0.store(subscribers, Ordering::Relaxed);
    }

    fn get(&self) -> usize {
        self.0.load(Ordering::Relaxed)
    }
}

/// The way to one client. Dropping it cuts the client off.
pub trait Wire {
    /// How many writes to make before other tasks get a turn: about half a millisecond's worth.
    const WRITES_PER_TURN: usize;

    /// Is called only when the last write has come out as [`Flow::Written`].
    fn send(&mut self, frame: &Frame) -> Flow;

    /// Ends the response cleanly.
    fn finish(&mut self) -> Flow;
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Flow {
    /// The operating system has taken every byte. This is the receipt.
    Written,
    /// Not yet. The wire's owner calls [`Station::progress`] when it knows more.
    Pending,
    Gone,
    /// The kernel gave up on a client that took no more bytes, before our own timer did.
    TimedOut,
}

impl From<&std::io::Error> for Flow {
    fn from(error: &std::io::Error) -> Self {
        if error.kind() == std::io::ErrorKind::TimedOut { Self::TimedOut } else { Self::Gone }
    }
}

#[derive(Clone)]
pub struct Hub(Arc<Shared>);

struct Shared {
    store: Arc<Store>,
    access: Reloading<Arc<Access>>,
    timing: Timing,
    started: Instant,
    requests: Mailbox<Request>,
    next_client: AtomicU64,
    next_station: AtomicU64,
}

impl Hub {
    pub fn start(
        store: Arc<Store>,
        news: mpsc::Receiver<News>,
        access: Reloading<Arc<Access>>,
        timing: Timing,
        tasks: &mut Tasks,
    ) -> Self {
        let hub = Self(Arc::new(Shared {
            store,
            access,
            timing,
            started: Instant::now(),
            requests: Mailbox::default(),
            next_client: AtomicU64::new(1),
            next_station: AtomicU64::new(0),
        }));
        tasks.spawn(dispatcher::run(hub.clone(), news));
        hub
    }

    /// Ends all streams, evenly over `window`. They keep receiving until their turn.
    pub fn drain(&self, window: Duration) {
        self.0.requests.post(Request::Drain(self.now()..self.now() + millis(window)));
    }

    /// When an HTTP/2 connection should stop taking streams, or those that end of old age would
    /// come straight back to this node.
    pub fn connection_age(&self) -> Option<Duration> {
        self.0
            .timing
            .max_stream_age
            .map(|age| Duration::from_millis(lifetime::youngest_end(millis(age))))
    }

    pub async fn census(&self) -> Census {
        let (reply, census) = oneshot::channel();
        self.0.requests.post(Request::Census(reply));
        census.await.unwrap_or_default()
    }

    fn next_station(&self) -> StationId {
        self.0.next_station.fetch_add(1, Ordering::Relaxed)
    }

    fn now(&self) -> Millis {
        millis(self.0.started.elapsed())
    }

    fn next_client(&self) -> ClientId {
        ClientId(self.0.next_client.fetch_add(1, Ordering::Relaxed))
    }
}
