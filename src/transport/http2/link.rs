//! What a connection tells a pool of its streams, and above all when a write has succeeded.
//!
//! A frame counts as written once h2 has taken its last byte, which means that it passed flow
//! control, and the connection was flushed after that. Neither is enough alone. Nor is the frame's
//! drop, which a reset causes too.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    task::Waker,
};

use bytes::{Buf, Bytes};
use h2::server::SendResponse;
use parking_lot::Mutex;

use crate::{
    hub::SubscriberId,
    support::mailbox::Mailbox,
    transport::{connection::Activity, handler::Admission, subscriber_waker},
};

/// A pool gets these in the order in which they happened, so a stream that was reset never counts as
/// written after that.
pub enum StreamEvent {
    Opened(Box<(Admission, SendResponse<Chunk>, OpenStream)>),
    /// It may have been reset, or its connection closed.
    MaybeOver(SubscriberId),
    Written(StreamKey),
}

impl From<SubscriberId> for StreamEvent {
    fn from(id: SubscriberId) -> Self {
        Self::MaybeOver(id)
    }
}

/// A pool reuses its subscriber ids, so it also numbers its streams.
#[derive(Clone, Copy, PartialEq)]
pub struct StreamKey {
    pub id: SubscriberId,
    pub number: u32,
}

/// What a connection and a pool share about the streams that they have in common.
pub struct PoolLink {
    pool: Mailbox<StreamEvent>,
    connection: Waker,
    activity: Arc<Activity>,
    open_streams: AtomicUsize,
    unflushed: Mutex<Unflushed>,
}

#[derive(Default)]
struct Unflushed {
    /// Frames that h2 has taken whole, each with the number of flushes before that.
    taken: Vec<(StreamKey, u64)>,
    /// Empty last frames, of which h2 tells nothing. They need no window, so its next poll takes them.
    ends: Vec<StreamKey>,
    /// The connection is gone, and nothing more will be flushed.
    is_closed: bool,
}

/// Counts in its link's open streams until it is dropped.
pub struct OpenStream(Arc<PoolLink>);

impl PoolLink {
    pub fn new(
        pool: Mailbox<StreamEvent>,
        connection: Waker,
        activity: Arc<Activity>,
    ) -> Arc<Self> {
        let (open_streams, unflushed) = Default::default();
        Arc::new(Self { pool, connection, activity, open_streams, unflushed })
    }

    pub fn open(self: &Arc<Self>, admission: Admission, respond: SendResponse<Chunk>) {
        self.open_streams.fetch_add(1, Ordering::Relaxed);
        let stream = (admission, respond, OpenStream(Arc::clone(self)));
        self.pool.post(StreamEvent::Opened(Box::new(stream)));
    }

    pub fn has_streams(&self) -> bool {
        self.open_streams.load(Ordering::Relaxed) > 0
    }

    /// The connection calls it after each poll of h2.
    pub fn report_writes(&self) {
        let (Unflushed { taken, ends, .. }, flushes) =
            (&mut *self.unflushed.lock(), self.activity.flushes());
        let flushed = taken.partition_point(|(_, flushes_before)| *flushes_before < flushes);
        if flushed > 0 {
            self.pool.post_all(taken.drain(..flushed).map(|(to, _)| StreamEvent::Written(to)));
            taken.shrink_to(4);
        }
        if !ends.is_empty() {
            taken.extend(std::mem::take(ends).into_iter().map(|key| (key, flushes)));
            self.connection.wake_by_ref();
        }
    }

    /// h2 resets the streams of a connection that closes, but not those that have their last frame.
    pub fn close(&self) {
        self.report_writes();
        let mut unflushed = self.unflushed.lock();
        unflushed.is_closed = true;
        self.pool
            .post_all(unflushed.taken.drain(..).map(|(key, _)| StreamEvent::MaybeOver(key.id)));
        self.pool.post_all(unflushed.ends.drain(..).map(|key| StreamEvent::MaybeOver(key.id)));
    }

    fn note_taken(&self, key: StreamKey) {
        self.unflushed.lock().taken.push((key, self.activity.flushes()));
    }
}

impl OpenStream {
    pub fn reset_waker(&self, id: SubscriberId) -> Waker {
        subscriber_waker::new(id, &self.0.pool)
    }

    pub fn is_connection_closed(&self) -> bool {
        self.0.unflushed.lock().is_closed
    }

    pub fn has_timed_out(&self) -> bool {
        self.0.activity.has_timed_out()
    }

    /// The pool will hear when these bytes are written.
    pub fn tracked(&self, key: StreamKey, bytes: Bytes) -> Chunk {
        Chunk { bytes, on_taken: Some((key, Arc::clone(&self.0))) }
    }

    /// The pool will hear when the last frame, which must be queued by now, is written.
    pub fn track_end(&self, key: StreamKey) {
        let mut unflushed = self.0.unflushed.lock();
        if unflushed.is_closed {
            return self.0.pool.post(StreamEvent::MaybeOver(key.id));
        }
        unflushed.ends.push(key);
        self.0.connection.wake_by_ref();
    }
}

impl Drop for OpenStream {
    fn drop(&mut self) {
        // The connection may now be idle, which has a deadline.
        if self.0.open_streams.fetch_sub(1, Ordering::Relaxed) == 1 {
            self.0.connection.wake_by_ref();
        }
    }
}

/// Bytes for h2, and whom to notify once h2 has taken them.
pub struct Chunk {
    bytes: Bytes,
    on_taken: Option<(StreamKey, Arc<PoolLink>)>,
}

impl From<Bytes> for Chunk {
    fn from(bytes: Bytes) -> Self {
        Self { bytes, on_taken: None }
    }
}

impl Buf for Chunk {
    fn remaining(&self) -> usize {
        self.bytes.len()
    }

    fn chunk(&self) -> &[u8] {
        &self.bytes
    }

    fn advance(&mut self, count: usize) {
        self.bytes.advance(count);
        if let Some((key, link)) = self.on_taken.take_if(|_| self.bytes.is_empty()) {
            link.note_taken(key);
        }
    }
}
