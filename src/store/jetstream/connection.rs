//! One connection to one NATS server, and requests over it. Once it breaks, it stays broken:
//! [`failover`](super::failover) opens the next, so that nobody can miss a reconnect.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
    time::Duration,
};

use async_nats::{
    Client, ConnectOptions, HeaderMap, Message, StatusCode, Subject, Subscriber,
    client::PublishErrorKind, connection::State,
};
use bytes::Bytes;
use futures_util::StreamExt;
use parking_lot::Mutex;
use tokio::{sync::oneshot, task::AbortHandle};

use super::{complaints::Complaint, config::JetStreamConfig, login};
use crate::store::error::StoreError;

/// The verdict that a message is done with.
pub const ACK: &str = "";
const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// The third unanswered ping ends a connection.
const PING_EVERY: Duration = Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
pub enum RequestError {
    #[error("NATS is not connected")]
    Disconnected,
    #[error("NATS did not answer in time; it is frozen, overloaded or choosing a leader")]
    TimedOut,
    #[error(
        "JetStream does not answer; start NATS with -js, enable it for the account, and check \
         NATS_JS_DOMAIN"
    )]
    NoResponders,
    #[error("{0}")]
    Forbidden(String),
    #[error("a message is larger than NATS's max_payload; raise that to 64 KiB or more")]
    TooLarge,
}

/// By number: each request's subject, and who waits for its answer.
type Waiting = Arc<Mutex<HashMap<u64, (Subject, oneshot::Sender<Result<Message, RequestError>>)>>>;

/// A server from `NATS_URL`, or one that such a server told us of.
#[derive(Clone, PartialEq)]
pub struct Address {
    pub url: String,
    /// Servers tell of each other by IP address, which certificates seldom name.
    pub tls_name: Option<String>,
}

pub struct Connection {
    client: Client,
    address: Address,
    inbox: String,
    next_request: AtomicU64,
    waiting: Waiting,
    reply_reader: AbortHandle,
    is_closed: AtomicBool,
}

impl Connection {
    /// A subscription drops what comes while `backlog` messages wait in it.
    pub async fn open(
        config: &JetStreamConfig,
        address: &Address,
        name: &str,
        backlog: usize,
    ) -> Result<Self, StoreError> {
        let waiting = Waiting::default();
        let options = || {
            let waiting = Arc::clone(&waiting);
            let options = ConnectOptions::new()
                .name(name)
                .subscription_capacity(backlog)
                .connection_timeout(CONNECT_TIMEOUT)
                .ping_interval(PING_EVERY)
                .ignore_discovered_servers()
                // async-nats reads 0 as "for ever". What this one try opens is never used.
                .max_reconnects(1)
                .event_callback(move |event| {
                    Complaint::of(event).inspect(|complaint| on_complaint(complaint, &waiting));
                    async {}
                });
            address.tls_name.iter().fold(options, ConnectOptions::tls_server_name)
        };
        let client = login::connect(config, &address.url, options).await?;

        let inbox = client.new_inbox();
        let replies = client.subscribe(format!("{inbox}.*")).await.map_err(StoreError::new)?;
        Ok(Self {
            client,
            address: address.clone(),
            inbox,
            next_request: AtomicU64::new(0),
            reply_reader: tokio::spawn(distribute(replies, Arc::clone(&waiting))).abort_handle(),
            waiting,
            is_closed: AtomicBool::new(false),
        })
    }

    pub fn client(&self) -> &Client {
        &self.client
    }

    pub fn address(&self) -> &Address {
        &self.address
    }

    pub fn is_open(&self) -> bool {
        self.client.connection_state() == State::Connected
            && self.client.statistics().connects.load(Ordering::Relaxed) == 1
            && !self.is_closed.load(Ordering::Relaxed)
    }

    /// Fails the requests that wait. The socket closes once its last user has let go.
    pub fn close(&self) {
        self.is_closed.store(true, Ordering::Relaxed);
        self.reply_reader.abort();
        self.waiting.lock().clear();
    }

    /// A new subject for consumers to deliver to. NATS reaps them once it has no subscriber.
    pub async fn deliveries(&self) -> Result<(String, Subscriber), RequestError> {
        let subject = self.client.new_inbox();
        Ok((subject.clone(), self.subscribe(subject).await?))
    }

    /// A new prefix for reply subjects, and all that is sent to `<prefix>.<anything>`.
    pub async fn replies(&self) -> Result<(String, Subscriber), RequestError> {
        let prefix = self.client.new_inbox();
        let replies = self.subscribe(format!("{prefix}.*")).await?;
        Ok((prefix, replies))
    }

    pub async fn subscribe(&self, subject: String) -> Result<Subscriber, RequestError> {
        self.check_connected()?;
        self.client.subscribe(subject).await.map_err(|_| RequestError::Disconnected)
    }

    /// Only queues it, and waits for no answer.
    pub async fn publish_with_reply(&self, subject: String, reply: String, body: Bytes) {
        if self.check_connected().is_ok() {
            self.client.publish_with_reply(subject, reply, body).await.ok();
        }
    }

    /// Only queues it. An acknowledgement that is lost costs a redelivery.
    pub async fn acknowledge(&self, reply: Subject, verdict: &'static str) {
        self.publish(reply, verdict.into()).await;
    }

    /// It is dropped while the connection is down.
    pub async fn publish(&self, subject: Subject, body: Bytes) {
        if self.check_connected().is_ok()
            && let Err(error) = self.client.publish(subject, body).await
            && error.kind() == PublishErrorKind::MaxPayloadExceeded
        {
            let complaint = Complaint::Other(RequestError::TooLarge.to_string());
            complaint.count();
            complaint.log();
        }
    }

    pub async fn request(
        &self,
        subject: String,
        headers: HeaderMap,
        body: Bytes,
    ) -> Result<Bytes, RequestError> {
        // Otherwise the request would be queued, and sent long after its caller gave up.
        self.check_connected()?;
        let number = self.next_request.fetch_add(1, Ordering::Relaxed);
        let (subject, (sender, reply)) = (Subject::from(subject), oneshot::channel());
        self.waiting.lock().insert(number, (subject.clone(), sender));
        let _forget = Forget(&self.waiting, number);

        let exchange = async {
            let inbox = format!("{}.{number}", self.inbox);
            let sent = self.client.publish_with_reply_and_headers(subject, inbox, headers, body);
            sent.await.map_err(|error| match error.kind() {
                PublishErrorKind::MaxPayloadExceeded => RequestError::TooLarge,
                _ => RequestError::Disconnected,
            })?;
            reply.await.unwrap_or(Err(RequestError::Disconnected))
        };
        let reply = tokio::time::timeout(REQUEST_TIMEOUT, exchange).await;
        match reply.map_err(|_| RequestError::TimedOut)?? {
            reply if reply.status == Some(StatusCode::NO_RESPONDERS) => {
                Err(RequestError::NoResponders)
            }
            reply => Ok(reply.payload),
        }
    }

    fn check_connected(&self) -> Result<(), RequestError> {
        if self.is_open() { Ok(()) } else { Err(RequestError::Disconnected) }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.close();
    }
}

struct Forget<'a>(&'a Waiting, u64);

impl Drop for Forget<'_> {
    fn drop(&mut self) {
        self.0.lock().remove(&self.1);
    }
}

async fn distribute(mut replies: Subscriber, waiting: Waiting) {
    while let Some(reply) = replies.next().await {
        let number = reply.subject.rsplit('.').next().and_then(|token| token.parse().ok());
        if let Some((_, sender)) = number.and_then(|number| waiting.lock().remove(&number)) {
            sender.send(Ok(reply)).ok();
        }
    }
}

/// A request that was refused fails with that cause, and its caller reports it.
fn on_complaint(complaint: &Complaint, waiting: &Waiting) {
    let mut refused = Vec::new();
    if let Complaint::Publish(forbidden) = complaint {
        let mut waiting = waiting.lock();
        refused
            .extend(waiting.extract_if(|_, (subject, _)| subject.eq_ignore_ascii_case(forbidden)));
    }
    complaint.count();
    if refused.is_empty() {
        complaint.log();
    }
    for (_, (_, sender)) in refused {
        sender.send(Err(RequestError::Forbidden(complaint.explain()))).ok();
    }
}
