//! What both WebSocket routes share: the handshake, the limits, pings and the close.

use std::{pin::Pin, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use http::{HeaderName, Method, StatusCode, Version, header, request::Parts};
use serde::de::DeserializeOwned;
use tokio::time::{Instant, Sleep, sleep, timeout};
use tokio_tungstenite::{
    WebSocketStream,
    tungstenite::{
        Error, Message,
        handshake::derive_accept_key,
        protocol::{CloseFrame, Role, WebSocketConfig, frame::coding::CloseCode},
    },
};

use super::{
    Server,
    capacity::StreamTicket,
    credentials::Caller,
    reply::{self, Refusal, Reply, WithHeader},
    tail,
    transport::Transport,
    values,
};
use crate::{budget::Budget, dialect::edgeflags, tail::Viewer, telemetry::METRICS, text};

const MAX_MESSAGE_BYTES: usize = 64 << 10;
const MESSAGES_PER_SECOND: u32 = 50;
const MESSAGES_IN_BURST: u32 = 200;
/// It grows for a longer message. The library's default is 128 KiB for every socket.
const READ_BUFFER_BYTES: usize = 512;
const GOODBYE: Duration = Duration::from_secs(2);

pub enum Upgrade {
    Values(Caller, StreamTicket),
    Tail(Box<Viewer>),
}

impl Upgrade {
    /// On a task of its own, so that the memory for reading HTTP is given back.
    pub async fn spawn(self, transport: Transport, unread: Bytes, server: Arc<Server>) {
        let socket = Socket::new(transport, unread, &server).await;
        match self {
            Self::Values(caller, ticket) => {
                tokio::spawn(values::serve(socket, caller, ticket, server))
            }
            Self::Tail(viewer) => tokio::spawn(tail::serve(socket, viewer, server)),
        };
    }
}

pub fn handshake(request: &Parts) -> Result<Reply, Refusal> {
    let says = |name: HeaderName, word: &str| {
        let lists = request.headers.get_all(name).into_iter().filter_map(|list| list.to_str().ok());
        lists.flat_map(|list| list.split(',')).any(|item| item.trim().eq_ignore_ascii_case(word))
    };
    let is_upgrade = (&request.method, request.version) == (&Method::GET, Version::HTTP_11)
        && says(header::CONNECTION, "upgrade")
        && says(header::UPGRADE, "websocket")
        && says(header::SEC_WEBSOCKET_VERSION, "13");
    let key = request.headers.get(header::SEC_WEBSOCKET_KEY).filter(|_| is_upgrade);
    let Some(accept) = key.and_then(|key| derive_accept_key(key.as_bytes()).try_into().ok()) else {
        let detail = "this route speaks WebSocket over HTTP/1.1; a proxy must pass on the Upgrade and Connection headers";
        let refusal = reply::error(StatusCode::UPGRADE_REQUIRED, "upgrade_required", detail);
        return Err(refusal.with(header::SEC_WEBSOCKET_VERSION, "13").into());
    };
    let mut reply = reply::empty(StatusCode::SWITCHING_PROTOCOLS);
    reply.headers_mut().insert(header::SEC_WEBSOCKET_ACCEPT, accept);
    Ok(reply.with(header::CONNECTION, "Upgrade").with(header::UPGRADE, "websocket"))
}

pub struct Socket {
    stream: WebSocketStream<Transport>,
    unsent: Vec<Message>,
    budget: Budget,
    write_timeout: Duration,
    heartbeat: Duration,
    ping_due: Pin<Box<Sleep>>,
    /// We asked for these, so they do not count against the rate.
    pongs_owed: u32,
}

/// Why a socket is over.
#[derive(Clone, Copy)]
pub enum Ending {
    Left,
    Stalled,
    /// Its client should connect again.
    GoingAway,
    KeyRemoved,
    TooLong,
    TooFast,
}

impl Socket {
    async fn new(transport: Transport, unread: Bytes, server: &Server) -> Self {
        let config = WebSocketConfig::default()
            .read_buffer_size(READ_BUFFER_BYTES)
            .write_buffer_size(0)
            .max_message_size(Some(MAX_MESSAGE_BYTES))
            .max_frame_size(Some(MAX_MESSAGE_BYTES));
        Self {
            stream: WebSocketStream::from_partially_read(
                transport,
                unread.into(),
                Role::Server,
                Some(config),
            )
            .await,
            unsent: Vec::new(),
            budget: Budget::new(MESSAGES_PER_SECOND, MESSAGES_IN_BURST),
            write_timeout: server.config.write_timeout,
            heartbeat: server.config.heartbeat,
            pongs_owed: 0,
            ping_due: Box::pin(sleep(server.config.heartbeat)),
        }
    }

    /// `None` if there is only something to [`flush`](Self::flush): a ping, or the error for a
    /// malformed message. Unless `reads`, messages wait. Nothing is lost if the wait is cancelled.
    pub async fn listen<T: DeserializeOwned>(&mut self, reads: bool) -> Result<Option<T>, Ending> {
        loop {
            let message = tokio::select! {
                () = &mut self.ping_due => { self.ping(); return Ok(None); }
                message = self.stream.next(), if reads => message,
            };
            let bytes = match message {
                Some(Err(Error::Capacity(_))) => return Err(Ending::TooLong),
                None | Some(Err(_) | Ok(Message::Close(_))) => return Err(self.broken()),
                Some(Ok(Message::Pong(_))) if self.pongs_owed > 0 => {
                    self.pongs_owed -= 1;
                    continue;
                }
                Some(Ok(_)) if self.budget.take(1) == 0 => return Err(Ending::TooFast),
                Some(Ok(message @ (Message::Text(_) | Message::Binary(_)))) => message.into_data(),
                Some(Ok(_)) => continue,
            };
            let text = text::decode(&bytes);
            let cause = match serde_json::from_str(&text) {
                Ok(request) if text.trim_start().starts_with('{') => return Ok(Some(request)),
                Ok(_) => "expected a JSON object".into(),
                Err(error) if error.is_data() => error.to_string(),
                Err(error) => format!("not JSON: {error}"),
            };
            self.complain("invalid_message", &text::cut(&cause, 200));
            return Ok(None);
        }
    }

    pub fn queue(&mut self, text: impl Into<String>) {
        self.unsent.push(Message::text(text.into()));
    }

    pub fn complain(&mut self, code: &str, message: &str) {
        self.queue(edgeflags::error(code, message));
    }

    fn broken(&self) -> Ending {
        if self.stream.get_ref().activity().has_timed_out() {
            Ending::Stalled
        } else {
            Ending::Left
        }
    }

    fn ping(&mut self) {
        self.ping_due.as_mut().reset(Instant::now() + self.heartbeat);
        self.pongs_owed = self.pongs_owed.saturating_add(1);
        self.unsent.push(Message::Ping(Bytes::new()));
    }

    /// Returns once the operating system has taken every byte that was queued. This is the receipt.
    pub async fn flush(&mut self) -> Result<(), Ending> {
        for message in std::mem::take(&mut self.unsent) {
            let counter = if message.is_ping() {
                &METRICS.heartbeats_written
            } else {
                &METRICS.messages_written
            };
            let sent = timeout(self.write_timeout, self.stream.send(message)).await;
            sent.map_err(|_| Ending::Stalled)?.map_err(|_| self.broken())?;
            counter.inc();
        }
        Ok(())
    }

    /// `ticket` is given back once the client has been told.
    pub async fn close(mut self, ending: Ending, ticket: Option<StreamTicket>) {
        timeout(GOODBYE, self.say_goodbye(ending)).await.ok();
        drop(ticket);
        if !matches!(ending, Ending::Left | Ending::Stalled) {
            self.stream.get_mut().linger().await;
        }
    }

    async fn say_goodbye(&mut self, ending: Ending) -> Result<(), Ending> {
        let (code, fault) = match ending {
            Ending::Stalled => return Ok(()),
            // Sends the answer to the client's own close, if it sent one.
            Ending::Left => return self.stream.flush().await.or(Err(ending)),
            Ending::GoingAway => (CloseCode::Away, None),
            Ending::KeyRemoved => {
                (CloseCode::Policy, Some(("unauthorized", "this client key was removed")))
            }
            Ending::TooLong => {
                (CloseCode::Size, Some(("message_too_large", "a message may have 64 KiB")))
            }
            Ending::TooFast => {
                (CloseCode::Policy, Some(("rate_limited", "send at most 50 messages a second")))
            }
        };
        if let Some((code, message)) = fault {
            self.complain(code, message);
        }
        let reason = fault.map_or("reconnect", |(code, _)| code).into();
        self.unsent.push(Message::Close(Some(CloseFrame { code, reason })));
        self.flush().await
    }
}
