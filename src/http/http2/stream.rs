//! The wire of an HTTP/2 stream, and its receipt.
//!
//! A frame counts as written once h2 has taken its last byte, which means that it passed flow
//! control, and the connection was flushed after that. Neither is enough alone. Nor is the frame's
//! drop, which a reset causes too.

use std::{
    sync::Arc,
    task::{Context, Wake, Waker},
};

use bytes::{Buf, Bytes};
use h2::SendStream;
use parking_lot::Mutex;

use crate::{
    dialect::Frame,
    http::{capacity::StreamTicket, transport::Activity},
    hub::{Flow, Seat, Station, Wire},
    mailbox::Mailbox,
};

/// Seats are reused; a connection's stream ids are not.
#[derive(Clone, Copy)]
struct Address {
    seat: Seat,
    stream_id: u32,
}

/// What h2 has done with one connection's streams.
pub struct Signals {
    activity: Arc<Activity>,
    /// Frames that h2 has taken whole, each with the number of flushes before that.
    taken: Mutex<Vec<(Address, u64)>>,
    /// Streams that may have been reset.
    stirred: Mailbox<Seat>,
}

impl Signals {
    pub fn new(activity: Arc<Activity>) -> Arc<Self> {
        Arc::new(Self { activity, taken: Mutex::default(), stirred: Mailbox::default() })
    }

    /// Resets come first, so that a stream that was reset gets no receipt.
    pub fn pass_on(&self, station: &mut Station<Stream>, cx: &Context<'_>) {
        for seat in self.stirred.take(cx) {
            station.progress(seat, Stream::watch_for_reset);
        }
        let mut flushed = self.taken.lock();
        let count = flushed.partition_point(|(_, flushes)| *flushes < self.activity.flushes());
        let unflushed = flushed.split_off(count);
        let receipts = std::mem::replace(&mut *flushed, unflushed);
        drop(flushed);
        for (address, _) in receipts {
            station.progress(address.seat, |stream| {
                if stream.address.stream_id == address.stream_id {
                    Flow::Written
                } else {
                    Flow::Pending
                }
            });
        }
    }

    fn note_taken(&self, address: Address) {
        self.taken.lock().push((address, self.activity.flushes()));
    }
}

/// Bytes for h2, which may ask for a receipt.
pub struct Chunk {
    bytes: Bytes,
    receipt: Option<(Address, Arc<Signals>)>,
}

impl From<Bytes> for Chunk {
    fn from(bytes: Bytes) -> Self {
        Self { bytes, receipt: None }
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
        if let Some((address, signals)) = self.receipt.take_if(|_| self.bytes.is_empty()) {
            signals.note_taken(address);
        }
    }
}

pub struct Stream {
    send: SendStream<Chunk>,
    address: Address,
    signals: Arc<Signals>,
    _ticket: StreamTicket,
}

impl Stream {
    pub fn new(
        mut send: SendStream<Chunk>,
        seat: Seat,
        signals: &Arc<Signals>,
        ticket: StreamTicket,
    ) -> Self {
        // If this fails the stream was reset, which the first look at it finds.
        send.send_data(Frame::opening().text().clone().into(), false).ok();
        signals.stirred.post(seat);
        let address = Address { seat, stream_id: send.stream_id().as_u32() };
        Self { send, address, signals: Arc::clone(signals), _ticket: ticket }
    }

    fn watch_for_reset(&mut self) -> Flow {
        let stir = Stir { seat: self.address.seat, stirred: self.signals.stirred.clone() };
        let reset = self.send.poll_reset(&mut Context::from_waker(&Waker::from(Arc::new(stir))));
        if reset.is_ready() { Flow::Gone } else { Flow::Pending }
    }
}

impl Wire for Stream {
    const WRITES_PER_TURN: usize = 1024;

    fn send(&mut self, frame: &Frame) -> Flow {
        if frame.text().is_empty() {
            return Flow::Written;
        }
        let receipt = Some((self.address, Arc::clone(&self.signals)));
        let queued = self.send.send_data(Chunk { bytes: frame.text().clone(), receipt }, false);
        queued.map_or(Flow::Gone, |()| Flow::Pending)
    }

    /// An empty frame needs no window, so the next flush carries it.
    fn finish(&mut self) -> Flow {
        self.signals.note_taken(self.address);
        self.send.send_data(Bytes::new().into(), true).map_or(Flow::Gone, |()| Flow::Pending)
    }
}

/// A waker that tells which stream it was for.
struct Stir {
    seat: Seat,
    stirred: Mailbox<Seat>,
}

impl Wake for Stir {
    fn wake(self: Arc<Self>) {
        self.stirred.post(self.seat);
    }
}
