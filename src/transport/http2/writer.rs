//! Writes to an HTTP/2 stream, and finds out when a write has succeeded.
//!
//! A frame counts as written once h2 has taken its last byte, which means that it passed flow
//! control, and the connection was flushed after that. Neither is enough alone. Nor is the frame's
//! drop, which a reset causes too.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    task::{Context, Waker},
};

use bytes::{Buf, Bytes};
use h2::{SendStream, server::SendResponse};
use parking_lot::Mutex;

use super::pool::StreamEvent;
use crate::{
    flag_system::Frame,
    hub::{ClientWriter, EndReason, SubscriberId, WriteStatus},
    support::mailbox::Mailbox,
    transport::{
        capacity::StreamTicket, connection::Activity, handler::Admission, subscriber_waker,
    },
};

/// A pool reuses its subscriber ids, so it also numbers its streams.
#[derive(Clone, Copy, PartialEq)]
pub struct Address {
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
    taken: Vec<(Address, u64)>,
    /// Empty last frames, of which h2 tells nothing. They need no window, so its next poll takes them.
    ends: Vec<Address>,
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
        let (Unflushed { taken, ends }, flushes) =
            (&mut *self.unflushed.lock(), self.activity.flushes());
        let flushed = taken.partition_point(|(_, flushes_before)| *flushes_before < flushes);
        if flushed > 0 {
            self.pool.post_all(taken.drain(..flushed).map(|(to, _)| StreamEvent::Written(to)));
            taken.shrink_to(4);
        }
        if !ends.is_empty() {
            taken.extend(std::mem::take(ends).into_iter().map(|address| (address, flushes)));
            self.connection.wake_by_ref();
        }
    }

    fn note_taken(&self, address: Address) {
        self.unflushed.lock().taken.push((address, self.activity.flushes()));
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
    on_taken: Option<(Address, Arc<PoolLink>)>,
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
        if let Some((address, link)) = self.on_taken.take_if(|_| self.bytes.is_empty()) {
            link.note_taken(address);
        }
    }
}

pub struct Http2Writer {
    send: SendStream<Chunk>,
    address: Address,
    stream: OpenStream,
    _ticket: StreamTicket,
}

impl Http2Writer {
    pub fn new(
        mut send: SendStream<Chunk>,
        address: Address,
        stream: OpenStream,
        ticket: StreamTicket,
    ) -> Self {
        // If this fails the stream was reset, which the first look at it finds.
        send.send_data(Frame::opening().text().clone().into(), false).ok();
        let mut writer = Self { send, address, stream, _ticket: ticket };
        if writer.watch_for_reset() != WriteStatus::Pending {
            writer.stream.0.pool.post(StreamEvent::MaybeReset(address.id));
        }
        writer
    }

    /// h2 also reports a reset when the whole connection has ended.
    pub fn watch_for_reset(&mut self) -> WriteStatus {
        let waker = subscriber_waker::new(self.address.id, &self.stream.0.pool);
        let reset = self.send.poll_reset(&mut Context::from_waker(&waker));
        if reset.is_ready() { self.why_gone() } else { WriteStatus::Pending }
    }

    pub fn confirm(&self, written: Address) -> WriteStatus {
        if written == self.address { WriteStatus::Written } else { WriteStatus::Pending }
    }

    fn queue(&mut self, chunk: Chunk, is_last: bool) -> WriteStatus {
        self.send
            .send_data(chunk, is_last)
            .map_or_else(|_| self.why_gone(), |()| WriteStatus::Pending)
    }

    fn why_gone(&self) -> WriteStatus {
        if self.stream.0.activity.has_timed_out() {
            WriteStatus::TimedOut
        } else {
            WriteStatus::Gone
        }
    }
}

impl ClientWriter for Http2Writer {
    fn send(&mut self, frame: &Frame) -> WriteStatus {
        if frame.text().is_empty() {
            return WriteStatus::Written;
        }
        let on_taken = Some((self.address, Arc::clone(&self.stream.0)));
        self.queue(Chunk { bytes: frame.text().clone(), on_taken }, false)
    }

    fn finish(&mut self, _: EndReason) -> WriteStatus {
        let status = self.queue(Bytes::new().into(), true);
        self.stream.0.unflushed.lock().ends.push(self.address);
        self.stream.0.connection.wake_by_ref();
        status
    }
}
