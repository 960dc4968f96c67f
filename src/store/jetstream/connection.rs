//! One connection to NATS, which reconnects by itself, and requests over it.
//!
//! It matches replies to requests itself: async-nats keeps every unanswered request in memory for
//! good, and a dead server leaves thousands unanswered.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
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
use tokio::sync::oneshot;

use super::{JetStreamConfig, Login};
use crate::store::StoreError;

const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// The third unanswered ping ends a link.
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

type Waiting = Arc<Mutex<HashMap<u64, oneshot::Sender<Message>>>>;

pub struct Connection {
    client: Client,
    inbox: String,
    next_request: AtomicU64,
    waiting: Waiting,
    /// The last thing that NATS or its client complained of, as the end of a sentence.
    complaint: Arc<Mutex<String>>,
}

impl Connection {
    /// A subscription drops what comes while `backlog` messages wait in it.
    pub async fn open(
        config: &JetStreamConfig,
        name: &str,
        backlog: usize,
    ) -> Result<Self, StoreError> {
        let complaint = Arc::<Mutex<String>>::default();
        let noted = Arc::clone(&complaint);
        let options = login(config)?
            .name(name)
            .subscription_capacity(backlog)
            .connection_timeout(CONNECT_TIMEOUT)
            .ping_interval(PING_EVERY)
            .reconnect_delay_callback(|attempt| match attempt {
                0 | 1 => Duration::ZERO,
                _ => Duration::from_millis(fastrand::u64(50..100 * attempt.min(10) as u64)),
            })
            .event_callback(move |event| {
                note(&noted, event);
                async {}
            });
        let unreachable = |error: &dyn std::fmt::Display| {
            StoreError::new(format!(
                "cannot connect to NATS at {}: {error}; check NATS_URL, its credentials, and that \
                 NATS is running",
                config.servers.join(",")
            ))
        };
        let client = options.connect(&config.servers).await.map_err(|error| unreachable(&error))?;

        let inbox = client.new_inbox();
        let replies = client.subscribe(format!("{inbox}.*")).await;
        let waiting = Waiting::default();
        tokio::spawn(hand_out(replies.map_err(|error| unreachable(&error))?, Arc::clone(&waiting)));
        Ok(Self { client, inbox, next_request: AtomicU64::new(0), waiting, complaint })
    }

    pub fn client(&self) -> &Client {
        &self.client
    }

    /// Grows with each reconnect. Messages may have been lost in between.
    pub fn link(&self) -> u64 {
        self.client.statistics().connects.load(Ordering::Relaxed)
    }

    pub fn is_on(&self, link: u64) -> bool {
        self.check_connected().is_ok() && self.link() == link
    }

    /// Gives up this link for another, perhaps to another server.
    pub async fn reconnect(&self) {
        // The command waits in a queue, which is full if the link is stuck. Pings then end it.
        tokio::time::timeout(REQUEST_TIMEOUT, self.client.force_reconnect()).await.ok();
    }

    /// A new subject for consumers to deliver to. NATS reaps them once it has no subscriber.
    pub async fn deliveries(&self) -> Result<(String, Subscriber), RequestError> {
        self.check_connected()?;
        let subject = self.client.new_inbox();
        let subscriber = self.client.subscribe(subject.clone()).await;
        Ok((subject, subscriber.map_err(|_| self.disconnected())?))
    }

    /// Only queues it. An acknowledgement that is lost costs a redelivery.
    pub async fn acknowledge(&self, reply: Subject, verdict: &'static str) {
        self.tell(reply, verdict.into()).await;
    }

    /// It is dropped while the link is down.
    pub async fn tell(&self, subject: Subject, body: Bytes) {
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
            Err(_) => Err(RequestError::TimedOut(self.complaint.lock().clone())),
        }
    }

    fn check_connected(&self) -> Result<(), RequestError> {
        if self.client.connection_state() == State::Connected {
            Ok(())
        } else {
            Err(self.disconnected())
        }
    }

    fn disconnected(&self) -> RequestError {
        RequestError::Disconnected(self.complaint.lock().clone())
    }
}

struct Forget<'a>(&'a Waiting, u64);

impl Drop for Forget<'_> {
    fn drop(&mut self) {
        self.0.lock().remove(&self.1);
    }
}

async fn hand_out(mut replies: Subscriber, waiting: Waiting) {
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

fn note(complaint: &Mutex<String>, event: Event) {
    *complaint.lock() = match event {
        Event::Connected => String::new(),
        // The rest of this message is a subject, which may hold an environment key.
        Event::ServerError(ServerError::Other(text))
            if text.to_lowercase().contains("permissions") =>
        {
            " (a permission is missing; see the NATS server's log)".into()
        }
        Event::ServerError(error) => format!(" ({error})"),
        Event::ClientError(error) => format!(" ({error})"),
        _ => return,
    };
}
