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
    Client, ConnectOptions, Event, HeaderMap, Message, ServerError, StatusCode, Subject,
    Subscriber, connection::State,
};
use bytes::Bytes;
use futures_util::StreamExt;
use parking_lot::Mutex;
use tokio::{sync::oneshot, task::AbortHandle};

use super::config::{JetStreamConfig, Login};
use crate::store::error::StoreError;

/// The verdict that a message is done with.
pub const ACK: &str = "";
const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// The third unanswered ping ends a connection.
const PING_EVERY: Duration = Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
pub enum RequestError {
    #[error("NATS is not connected{0}")]
    Disconnected(String),
    #[error("NATS did not answer in time{0}")]
    TimedOut(String),
    #[error("JetStream does not answer; start NATS with -js, and enable it for the account")]
    NoResponders,
}

const PERMISSION_MISSING: &str = " (a permission is missing; see the NATS server's log)";

impl RequestError {
    /// NATS does not answer a request that it refuses. It only complains on the connection.
    pub fn may_lack_permission(&self) -> bool {
        matches!(self, Self::TimedOut(complaint) if complaint == PERMISSION_MISSING)
    }
}

type Waiting = Arc<Mutex<HashMap<u64, oneshot::Sender<Message>>>>;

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
    /// The last thing that NATS or its client complained of, as the end of a sentence.
    last_error: Arc<Mutex<String>>,
}

impl Connection {
    /// A subscription drops what comes while `backlog` messages wait in it.
    pub async fn open(
        config: &JetStreamConfig,
        address: &Address,
        name: &str,
        backlog: usize,
    ) -> Result<Self, StoreError> {
        let last_error = Arc::<Mutex<String>>::default();
        let noted = Arc::clone(&last_error);
        let mut options = login(config)?
            .name(name)
            .subscription_capacity(backlog)
            .connection_timeout(CONNECT_TIMEOUT)
            .ping_interval(PING_EVERY)
            .ignore_discovered_servers()
            // async-nats reads 0 as "for ever". What this one try opens is never used.
            .max_reconnects(1)
            .event_callback(move |event| {
                note(&noted, event);
                async {}
            });
        if let Some(name) = &address.tls_name {
            options = options.tls_server_name(name);
        }
        let unreachable = |error: &dyn std::fmt::Display| {
            StoreError::new(format!(
                "cannot connect to NATS at {}: {error}; check NATS_URL, its credentials, and that \
                 NATS is running",
                address.url
            ))
        };
        let client = options.connect(&address.url).await.map_err(|error| unreachable(&error))?;

        let inbox = client.new_inbox();
        let replies = client.subscribe(format!("{inbox}.*")).await;
        let waiting = Waiting::default();
        let last = distribute(replies.map_err(|error| unreachable(&error))?, Arc::clone(&waiting));
        Ok(Self {
            client,
            address: address.clone(),
            inbox,
            next_request: AtomicU64::new(0),
            waiting,
            reply_reader: tokio::spawn(last).abort_handle(),
            is_closed: AtomicBool::new(false),
            last_error,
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
        self.check_connected()?;
        let subject = self.client.new_inbox();
        let subscriber = self.client.subscribe(subject.clone()).await;
        Ok((subject, subscriber.map_err(|_| self.disconnected())?))
    }

    /// A new prefix for reply subjects, and all that is sent to `<prefix>.<anything>`.
    pub async fn replies(&self) -> Result<(String, Subscriber), RequestError> {
        self.check_connected()?;
        let prefix = self.client.new_inbox();
        let subscriber = self.client.subscribe(format!("{prefix}.*")).await;
        Ok((prefix, subscriber.map_err(|_| self.disconnected())?))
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
        if self.check_connected().is_ok() {
            self.client.publish(subject, body).await.ok();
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
        let (sender, reply) = oneshot::channel();
        self.waiting.lock().insert(number, sender);
        let _forget = Forget(&self.waiting, number);

        let exchange = async {
            let inbox = format!("{}.{number}", self.inbox);
            self.client.publish_with_reply_and_headers(subject, inbox, headers, body).await.ok()?;
            reply.await.ok()
        };
        match tokio::time::timeout(REQUEST_TIMEOUT, exchange).await {
            Ok(Some(reply)) if reply.status == Some(StatusCode::NO_RESPONDERS) => {
                Err(RequestError::NoResponders)
            }
            Ok(Some(reply)) => Ok(reply.payload),
            Ok(None) => Err(self.disconnected()),
            Err(_) => Err(RequestError::TimedOut(self.last_error.lock().clone())),
        }
    }

    fn check_connected(&self) -> Result<(), RequestError> {
        if self.is_open() { Ok(()) } else { Err(self.disconnected()) }
    }

    fn disconnected(&self) -> RequestError {
        RequestError::Disconnected(self.last_error.lock().clone())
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
        if let Some(sender) = number.and_then(|number| waiting.lock().remove(&number)) {
            sender.send(reply).ok();
        }
    }
}

fn login(config: &JetStreamConfig) -> Result<ConnectOptions, StoreError> {
    let mut options = match &config.login {
        None => ConnectOptions::new(),
        Some(Login::Token(token)) => ConnectOptions::with_token(token.clone()),
        Some(Login::Password(user, password)) => {
            ConnectOptions::with_user_and_password(user.clone(), password.clone())
        }
        Some(Login::Creds(creds)) => ConnectOptions::with_credentials(creds)
            .map_err(|_| StoreError::new("NATS_CREDS is not a credentials file"))?,
    };
    if let Some(ca) = &config.ca {
        options = options.add_root_certificates(ca.clone()).require_tls(true);
    }
    if let Some([certificate, key]) = &config.identity {
        options =
            options.add_client_certificate(certificate.clone(), key.clone()).require_tls(true);
    }
    Ok(options)
}

fn note(last_error: &Mutex<String>, event: Event) {
    *last_error.lock() = match event {
        // The rest of this message is a subject, which may hold an environment key.
        Event::ServerError(ServerError::Other(text))
            if text.to_lowercase().contains("permissions") =>
        {
            PERMISSION_MISSING.into()
        }
        Event::ServerError(error) => format!(" ({error})"),
        _ => return,
    };
}
