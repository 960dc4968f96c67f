//! Writes to an HTTP/2 stream, and finds out when a write has succeeded.
//!
//! A frame counts as written once h2 has taken its last byte, which means that it passed flow
//! control, and the connection was flushed after that. Neither is enough alone. Nor is the frame's
//! drop, which a reset causes too.

use std::{sync::Arc, task::Context};

use bytes::{Buf, Bytes};
use h2::SendStream;
use parking_lot::Mutex;

use crate::{
    flag_system::Frame,
    hub::{ClientWriter, EndReason, Shard, SubscriberId, WriteStatus},
    support::mailbox::Mailbox,
    transport::{capacity::StreamTicket, connection::Activity, subscriber_waker},
};

/// Subscriber ids are reused; a connection's stream ids are not.
#[derive(Clone, Copy)]
struct Address {
    id: SubscriberId,
    stream_id: u32,
}

/// What h2 has done with one connection's streams.
pub struct StreamEvents {
    activity: Arc<Activity>,
    /// Frames that h2 has taken whole, each with the number of flushes before that.
    taken: Mutex<Vec<(Address, u64)>>,
    /// Streams that may have been reset.
    maybe_reset: Mailbox<SubscriberId>,
}

impl StreamEvents {
    pub fn new(activity: Arc<Activity>) -> Arc<Self> {
        Arc::new(Self { activity, taken: Mutex::default(), maybe_reset: Mailbox::default() })
    }

    /// Resets come first, so that a stream that was reset never counts as written.
    pub fn report_to(&self, shard: &mut Shard<Http2Writer>, cx: &Context<'_>) {
        for id in self.maybe_reset.take(cx) {
            shard.progress(id, Http2Writer::watch_for_reset);
        }
        let mut flushed = self.taken.lock();
        let count = flushed.partition_point(|(_, flushes)| *flushes < self.activity.flushes());
        let unflushed = flushed.split_off(count);
        let confirmed = std::mem::replace(&mut *flushed, unflushed);
        drop(flushed);
        for (address, _) in confirmed {
            shard.progress(address.id, |stream| {
                if stream.address.stream_id == address.stream_id {
                    WriteStatus::Written
                } else {
                    WriteStatus::Pending
                }
            });
        }
    }

    fn note_taken(&self, address: Address) {
        self.taken.lock().push((address, self.activity.flushes()));
    }
}

/// Bytes for h2, and whom to notify once h2 has taken them.
pub struct Chunk {
    bytes: Bytes,
    on_taken: Option<(Address, Arc<StreamEvents>)>,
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
        if let Some((address, events)) = self.on_taken.take_if(|_| self.bytes.is_empty()) {
            events.note_taken(address);
        }
    }
}

pub struct Http2Writer {
    send: SendStream<Chunk>,
    address: Address,
    events: Arc<StreamEvents>,
    _ticket: StreamTicket,
}

impl Http2Writer {
    pub fn new(
        mut send: SendStream<Chunk>,
        id: SubscriberId,
        events: &Arc<StreamEvents>,
        ticket: StreamTicket,
    ) -> Self {
        // If this fails the stream was reset, which the first look at it finds.
        send.send_data(Frame::opening().text().clone().into(), false).ok();
        events.maybe_reset.post(id);
        let address = Address { id, stream_id: send.stream_id().as_u32() };
        Self { send, address, events: Arc::clone(events), _ticket: ticket }
    }

    fn watch_for_reset(&mut self) -> WriteStatus {
        let waker = subscriber_waker::new(self.address.id, &self.events.maybe_reset);
        let reset = self.send.poll_reset(&mut Context::from_waker(&waker));
        if reset.is_ready() { WriteStatus::Gone } else { WriteStatus::Pending }
    }
}

impl ClientWriter for Http2Writer {
    const WRITES_PER_TURN: usize = 1024;

    fn send(&mut self, frame: &Frame) -> WriteStatus {
        if frame.text().is_empty() {
            return WriteStatus::Written;
        }
        let on_taken = Some((self.address, Arc::clone(&self.events)));
        let queued = self.send.send_data(Chunk { bytes: frame.text().clone(), on_taken }, false);
        queued.map_or(WriteStatus::Gone, |()| WriteStatus::Pending)
    }

    /// An empty frame needs no window, so the next flush carries it.
    fn finish(&mut self, _: EndReason) -> WriteStatus {
        self.events.note_taken(self.address);
        self.send
            .send_data(Bytes::new().into(), true)
            .map_or(WriteStatus::Gone, |()| WriteStatus::Pending)
    }
}
