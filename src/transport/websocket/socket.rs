//! A WebSocket's frames: the limits on what a client sends, pings, and the close.

use std::{
    future::poll_fn,
    io::ErrorKind,
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use tokio::{io::AsyncWrite, time::timeout};
use tokio_tungstenite::{
    WebSocketStream,
    tungstenite::{
        Error, Message,
        protocol::{
            CloseFrame, Role, WebSocketConfig,
            frame::{
                Frame,
                coding::{CloseCode, Data, OpCode},
            },
        },
    },
};

use crate::{
    flag_system::edgeflags,
    hub::EndReason,
    support::rate_limit::RateLimit,
    telemetry::METRICS,
    transport::{capacity::StreamTicket, connection::Connection},
};

const MAX_MESSAGE_BYTES: usize = 64 << 10;
const MESSAGES_PER_SECOND: u32 = 50;
const MESSAGES_IN_BURST: u32 = 200;
/// It grows for a longer message. The library's default is 128 KiB for every socket.
const READ_BUFFER_BYTES: usize = 256;
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);

pub struct WebSocket {
    stream: WebSocketStream<Connection>,
    /// Whole frames. They bypass the library's buffer, which would stay as large as a snapshot for good.
    unsent: Vec<u8>,
    /// How much of `unsent` was taken.
    sent: usize,
    /// Of the messages that are queued or being flushed.
    unflushed_texts: u32,
    rate_limit: RateLimit,
    /// We asked for these, so they do not count against the rate.
    pongs_owed: u32,
    /// The library has read something since it was last flushed, so it may have a pong to send.
    has_read: bool,
}

#[derive(Clone, Copy)]
pub enum CloseCause {
    ClientLeft,
    Stalled,
    Ended(EndReason),
    MessageTooLarge,
    TooManyMessages,
}

impl WebSocket {
    pub async fn new(connection: Connection, unread: Bytes) -> Self {
        let config = WebSocketConfig::default()
            .read_buffer_size(READ_BUFFER_BYTES)
            .write_buffer_size(0)
            .max_message_size(Some(MAX_MESSAGE_BYTES))
            .max_frame_size(Some(MAX_MESSAGE_BYTES));
        Self {
            stream: WebSocketStream::from_partially_read(
                connection,
                // A copy, since `unread` is a part of hyper's large buffer.
                unread.to_vec(),
                Role::Server,
                Some(config),
            )
            .await,
            unsent: Vec::new(),
            sent: 0,
            unflushed_texts: 0,
            rate_limit: RateLimit::new(MESSAGES_PER_SECOND, MESSAGES_IN_BURST),
            pongs_owed: 0,
            has_read: false,
        }
    }

    /// The next text or binary message.
    pub fn poll_message(&mut self, cx: &mut Context<'_>) -> Poll<Result<Bytes, CloseCause>> {
        loop {
            let message = ready!(self.stream.poll_next_unpin(cx));
            self.has_read = true;
            let cause = match message {
                Some(Err(Error::Capacity(_))) => CloseCause::MessageTooLarge,
                None | Some(Err(_) | Ok(Message::Close(_))) => self.why_broken(),
                Some(Ok(Message::Pong(_))) if self.pongs_owed > 0 => {
                    self.pongs_owed -= 1;
                    continue;
                }
                Some(Ok(_)) if self.rate_limit.take(1) == 0 => CloseCause::TooManyMessages,
                Some(Ok(message @ (Message::Text(_) | Message::Binary(_)))) => {
                    return Poll::Ready(Ok(message.into_data()));
                }
                Some(Ok(_)) => continue,
            };
            return Poll::Ready(Err(cause));
        }
    }

    pub fn queue(&mut self, text: String) {
        self.unflushed_texts += 1;
        self.queue_frame(Frame::message(text, OpCode::Data(Data::Text), true));
    }

    pub fn queue_ping(&mut self) {
        self.pongs_owed = self.pongs_owed.saturating_add(1);
        self.queue_frame(Frame::ping(Bytes::new()));
    }

    fn queue_frame(&mut self, frame: Frame) {
        self.unsent.reserve(frame.len());
        frame.format(&mut self.unsent).expect("writing to a Vec can't fail");
    }

    /// Is ready once the operating system has taken every byte that was queued.
    pub fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), CloseCause>> {
        ready!(self.poll_write(cx)).map_err(|_| self.why_broken())?;
        METRICS.messages_written.inc_by(std::mem::take(&mut self.unflushed_texts).into());
        Poll::Ready(Ok(()))
    }

    fn poll_write(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        // The library may be in the middle of a pong. It starts none while nobody reads.
        if self.has_read && self.sent == 0 {
            ready!(self.stream.poll_flush_unpin(cx))?;
            self.has_read = false;
        }
        let mut connection = Pin::new(self.stream.get_mut());
        while self.sent < self.unsent.len() {
            match ready!(connection.as_mut().poll_write(cx, &self.unsent[self.sent..]))? {
                0 => return Poll::Ready(Err(Error::Io(ErrorKind::WriteZero.into()))),
                length => self.sent += length,
            }
        }
        (self.unsent, self.sent) = Default::default();
        connection.poll_flush(cx).map_err(Error::Io)
    }

    fn why_broken(&self) -> CloseCause {
        match self.stream.get_ref().activity().has_timed_out() {
            true => CloseCause::Stalled,
            false => CloseCause::ClientLeft,
        }
    }

    /// `ticket` is given back once the client has been told.
    pub async fn close(mut self, cause: CloseCause, ticket: Option<StreamTicket>) {
        let (code, error) = match cause {
            CloseCause::Stalled => return,
            // Sends the answer to the client's own close, if it sent one.
            CloseCause::ClientLeft => {
                return drop(timeout(CLOSE_TIMEOUT, self.stream.flush()).await);
            }
            CloseCause::Ended(EndReason::Reconnect) => (CloseCode::Away, None),
            CloseCause::Ended(EndReason::AccessRevoked) => {
                (CloseCode::Policy, Some(("unauthorized", "this client key was removed")))
            }
            CloseCause::MessageTooLarge => {
                (CloseCode::Size, Some(("message_too_large", "a message may have 64 KiB")))
            }
            CloseCause::TooManyMessages => {
                (CloseCode::Policy, Some(("rate_limited", "send at most 50 messages a second")))
            }
        };
        if let Some((code, message)) = error {
            self.queue(edgeflags::error(code, message));
        }
        let reason = error.map_or("reconnect", |(code, _)| code).into();
        self.queue_frame(Frame::close(Some(CloseFrame { code, reason })));
        timeout(CLOSE_TIMEOUT, poll_fn(|cx| self.poll_flush(cx))).await.ok();
        drop(ticket);
        self.stream.get_mut().linger().await;
    }
}
