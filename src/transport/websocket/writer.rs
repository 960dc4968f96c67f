//! A WebSocket client as a subscriber of the hub. Its session computes the bytes, and the hub says
//! when they are written.

use std::task::{Context, Poll, Waker};

use super::socket::{CloseCause, WebSocket};
use crate::{
    change::Stored,
    flag_system::{Frame, Heartbeat},
    hub::{ClientWriter, ComputedOutput, EndReason, Version, WriteStatus},
    transport::capacity::StreamTicket,
    values::ValuesSession,
};

pub struct WebSocketWriter {
    /// `None` only while the writer is dropped.
    socket: Option<Box<(WebSocket, StreamTicket)>>,
    session: Box<ValuesSession>,
    /// Has the pool call [`on_wake`](Self::on_wake).
    waker: Waker,
    is_writing: bool,
    /// False from a read that found nothing until the next wake.
    may_have_input: bool,
    /// Unless something else is found, the hub has dropped it for taking too long over a write.
    close_cause: CloseCause,
}

impl WebSocketWriter {
    pub fn new(
        socket: WebSocket,
        session: ValuesSession,
        ticket: StreamTicket,
        waker: Waker,
    ) -> Self {
        let (socket, session) = (Some(Box::new((socket, ticket))), Box::new(session));
        Self {
            socket,
            session,
            waker,
            is_writing: false,
            may_have_input: true,
            close_cause: CloseCause::Stalled,
        }
    }

    pub fn on_wake(&mut self) -> WriteStatus {
        self.may_have_input = true;
        self.poll()
    }

    /// Carries the write in flight on. Between writes, it reads requests and takes in evaluations.
    pub fn poll(&mut self) -> WriteStatus {
        let Some((socket, _)) = self.socket.as_deref_mut() else { return WriteStatus::Gone };
        let cx = &mut Context::from_waker(&self.waker);
        let mut status = WriteStatus::Pending;
        if self.is_writing {
            match socket.poll_flush(cx) {
                Poll::Pending => return status,
                Poll::Ready(Err(cause)) => return self.fail(cause),
                Poll::Ready(Ok(())) => (self.is_writing, status) = (false, WriteStatus::Written),
            }
        }
        self.session.poll(cx);
        while self.may_have_input && self.session.wants_request() {
            match socket.poll_message(cx) {
                Poll::Ready(Ok(message)) => self.session.receive(&message),
                Poll::Ready(Err(cause)) => return self.fail(cause),
                Poll::Pending => self.may_have_input = false,
            }
            self.session.poll(cx);
        }
        status
    }

    fn write(&mut self, queue: impl FnOnce(&mut WebSocket)) -> WriteStatus {
        let Some((socket, _)) = self.socket.as_deref_mut() else { return WriteStatus::Gone };
        queue(socket);
        self.is_writing = true;
        self.poll()
    }

    fn fail(&mut self, cause: CloseCause) -> WriteStatus {
        self.close_cause = cause;
        match cause {
            CloseCause::ClientLeft => WriteStatus::Gone,
            CloseCause::Stalled => WriteStatus::TimedOut,
            _ => WriteStatus::Rejected,
        }
    }
}

impl ClientWriter for WebSocketWriter {
    /// The hub has no events for it, and its response's head is already sent.
    fn send(&mut self, _: &Frame) -> WriteStatus {
        WriteStatus::Written
    }

    fn send_heartbeat(&mut self, _: Heartbeat) -> WriteStatus {
        self.write(WebSocket::queue_ping)
    }

    fn finish(&mut self, reason: EndReason) -> WriteStatus {
        self.close_cause = CloseCause::Ended(reason);
        WriteStatus::Written
    }

    fn compute(&mut self, version: Version, latest: Option<&Stored>) {
        self.session.on_change(version, latest);
        if !self.is_writing {
            self.session.poll(&mut Context::from_waker(&self.waker));
        }
    }

    fn computed(&self) -> ComputedOutput {
        self.session.computed()
    }

    fn send_computed(&mut self) -> WriteStatus {
        let messages = self.session.take_outgoing();
        self.write(|socket| messages.into_iter().for_each(|message| socket.queue(message)))
    }
}

/// The close goes on apart from the hub, so that a slow one delays no ack.
impl Drop for WebSocketWriter {
    fn drop(&mut self) {
        if let Some(parts) = self.socket.take()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            runtime.spawn(parts.0.close(self.close_cause, Some(parts.1)));
        }
    }
}
