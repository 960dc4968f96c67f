//! An HTTP/2 stream as a subscriber of the hub. It only queues frames; its connection writes them.

use std::task::Context;

use bytes::Bytes;
use h2::SendStream;

use super::link::{Chunk, OpenStream, StreamKey};
use crate::{
    flag_system::Frame,
    hub::{ClientWriter, EndReason, WriteStatus},
    transport::capacity::StreamTicket,
};

pub struct Http2Writer {
    send: SendStream<Chunk>,
    key: StreamKey,
    stream: OpenStream,
    has_last_frame: bool,
    _ticket: StreamTicket,
}

impl Http2Writer {
    pub fn new(
        mut send: SendStream<Chunk>,
        key: StreamKey,
        stream: OpenStream,
        ticket: StreamTicket,
    ) -> Self {
        // If this fails the stream was reset, which the first look at it finds.
        send.send_data(Frame::opening().text().clone().into(), false).ok();
        let mut writer = Self { send, key, stream, has_last_frame: false, _ticket: ticket };
        // At once, so that the pool hears of a reset before it hears of any later write.
        if writer.check_if_over() != WriteStatus::Pending {
            writer.stream.reset_waker(key.id).wake();
        }
        writer
    }

    /// If it is not, the pool will hear when that may have changed.
    pub fn check_if_over(&mut self) -> WriteStatus {
        let waker = self.stream.reset_waker(self.key.id);
        let reset = self.send.poll_reset(&mut Context::from_waker(&waker));
        match reset.is_ready() || self.stream.is_connection_closed() {
            false => WriteStatus::Pending,
            // After a GOAWAY, h2 closes the connection in the same poll that writes the last frame.
            true if self.has_last_frame => WriteStatus::Written,
            true => self.why_gone(),
        }
    }

    pub fn confirm(&self, written: StreamKey) -> WriteStatus {
        if written == self.key { WriteStatus::Written } else { WriteStatus::Pending }
    }

    fn queue(&mut self, chunk: Chunk, is_last: bool) -> WriteStatus {
        let queued = self.send.send_data(chunk, is_last);
        if queued.is_ok() { WriteStatus::Pending } else { self.why_gone() }
    }

    fn why_gone(&self) -> WriteStatus {
        if self.stream.has_timed_out() { WriteStatus::TimedOut } else { WriteStatus::Gone }
    }
}

impl ClientWriter for Http2Writer {
    fn send(&mut self, frame: &Frame) -> WriteStatus {
        if frame.text().is_empty() {
            return WriteStatus::Written;
        }
        self.queue(self.stream.tracked(self.key, frame.text().clone()), false)
    }

    fn finish(&mut self, _: EndReason) -> WriteStatus {
        let status = self.queue(Bytes::new().into(), true);
        self.has_last_frame = true;
        self.stream.track_end(self.key);
        status
    }
}
