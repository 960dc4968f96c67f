//! How many streams and connections the node takes. A ticket gives its place back when dropped.
//!
//! Streams stop short of the open-file limit, to leave room for publishers and probes.
//! Connections stop short of it too, to leave room for NATS and for reading files.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering},
};

use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};

use crate::telemetry::METRICS;

const MAX_FILES: u64 = 1 << 24;

pub struct Capacity {
    streams: Arc<Streams>,
    max_streams: usize,
    connections: Arc<Semaphore>,
    /// Connections that no stream may take.
    reserve: usize,
}

#[derive(Default)]
struct Streams {
    open: AtomicUsize,
    none_left: Notify,
}

pub struct StreamTicket(Arc<Streams>);

pub struct ConnectionTicket {
    _permit: OwnedSemaphorePermit,
}

impl Capacity {
    /// Raises the open-file limit as far as the system lets it.
    pub fn measure(max_streams: Option<usize>) -> Self {
        let files =
            rlimit::increase_nofile_limit(MAX_FILES).unwrap_or(1024).min(MAX_FILES) as usize;
        // Each core has a pool, which has two descriptors.
        let our_own = 24 + 2 * std::thread::available_parallelism().map_or(1, usize::from);
        let connections = files.saturating_sub(our_own).max(2);
        let reserve = (connections / 8).clamp(1, 1024);
        let by_files = connections - reserve;
        let max_streams = max_streams.unwrap_or(by_files);
        METRICS.streams_limit.set(max_streams as i64);
        tracing::info!(
            max_streams,
            max_connections_with_streams = by_files,
            open_file_limit = files,
            "capacity"
        );
        Self {
            streams: Arc::default(),
            max_streams,
            connections: Arc::new(Semaphore::new(connections)),
            reserve,
        }
    }

    pub async fn room_for_connection(&self) -> OwnedSemaphorePermit {
        Arc::clone(&self.connections).acquire_owned().await.expect("the semaphore is never closed")
    }

    /// `pins_connection`: it is the first stream on its connection, so it uses up a socket.
    pub fn admit_stream(&self, pins_connection: bool) -> Option<StreamTicket> {
        // One permit is the listener's, taken for the next connection.
        let has_files =
            !pins_connection || self.connections.available_permits() + 1 >= self.reserve;
        let one_more = |open| (has_files && open < self.max_streams).then_some(open + 1);
        if self.streams.open.fetch_update(Ordering::AcqRel, Ordering::Acquire, one_more).is_err() {
            METRICS.streams_refused.inc();
            return None;
        }
        METRICS.streams_opened.inc();
        METRICS.streams_open.inc();
        Some(StreamTicket(Arc::clone(&self.streams)))
    }

    pub fn open_streams(&self) -> usize {
        self.streams.open.load(Ordering::Acquire)
    }

    pub async fn no_streams(&self) {
        while self.open_streams() > 0 {
            self.streams.none_left.notified().await;
        }
    }
}

impl Drop for StreamTicket {
    fn drop(&mut self) {
        METRICS.streams_open.dec();
        if self.0.open.fetch_sub(1, Ordering::AcqRel) == 1 {
            self.0.none_left.notify_one();
        }
    }
}

impl ConnectionTicket {
    pub fn new(permit: OwnedSemaphorePermit) -> Self {
        METRICS.connections_open.inc();
        Self { _permit: permit }
    }
}

impl Drop for ConnectionTicket {
    fn drop(&mut self) {
        METRICS.connections_open.dec();
    }
}
