//! An event-stream client that keeps following its stream, whatever happens to the connection.
//!
//! It takes two missed heartbeats for a dead stream, reconnects with backoff and jitter, and
//! resumes by `Last-Event-ID`.

use std::time::Duration;

use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use tokio::time::{Instant, sleep_until, timeout_at};

use super::{
    events::{Event, EventStream, Item},
    http_client::{Client, is_event_stream, is_final},
    url::Url,
};
use crate::change::EnvironmentKey;
use crate::support::backoff::Backoff;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const RECONNECT: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(16));

pub enum FollowerEvent {
    Connected,
    Heartbeat,
    Event(Event),
    /// `refusal` is set if the server would answer the same again.
    Lost {
        cause: String,
        refusal: Option<StatusCode>,
        pause: Duration,
    },
}

pub struct Follower {
    client: Client,
    url: Url,
    headers: HeaderMap,
    /// Two heartbeats, and some slack for the network.
    timeout: Duration,
    stream: Option<EventStream>,
    /// When to give up the open stream, or when to open the next.
    deadline: Instant,
    /// Attempts since a stream last proved to be lasting.
    failures: u32,
}

impl Follower {
    pub fn new(client: Client, base: &Url, key: &EnvironmentKey, heartbeat: Duration) -> Self {
        let mut headers = HeaderMap::new();
        headers.insert(header::ACCEPT, HeaderValue::from_static("text/event-stream"));
        // Some proxies don't count a comment as traffic.
        let url = base.environment(key, "stream?heartbeat=event");
        Self {
            client,
            url,
            headers,
            timeout: heartbeat.mul_f32(2.25),
            stream: None,
            deadline: Instant::now(),
            failures: 0,
        }
    }

    pub async fn next(&mut self) -> FollowerEvent {
        loop {
            let Some(stream) = &mut self.stream else { return self.connect().await };
            let item = match timeout_at(self.deadline, stream.next()).await {
                Ok(Ok(Some(item))) => item,
                Ok(Ok(None)) => return self.disconnect("the server ended the stream", None),
                Ok(Err(cause)) => {
                    return self.disconnect(format!("the stream broke: {cause}"), None);
                }
                Err(_) => return self.disconnect("two heartbeats did not come", None),
            };
            self.deadline = Instant::now() + self.timeout;
            match item {
                Item::Retry => {}
                Item::Heartbeat => {
                    self.failures = 0;
                    return FollowerEvent::Heartbeat;
                }
                Item::Event(event) => {
                    self.note_position(&event);
                    return FollowerEvent::Event(event);
                }
            }
        }
    }

    /// A busy stream has no heartbeats. But one that only repeats itself and ends is no success.
    fn note_position(&mut self, event: &Event) {
        if let Some(id) = event.id.as_ref().and_then(|id| HeaderValue::try_from(id).ok())
            && self.headers.insert("last-event-id", id.clone()) != Some(id)
        {
            self.failures = 0;
        }
    }

    async fn connect(&mut self) -> FollowerEvent {
        sleep_until(self.deadline).await;
        let mut request = self.url.request(Method::GET, "");
        request.headers_mut().extend(self.headers.clone());
        let response = match self.client.open(request, CONNECT_TIMEOUT.min(self.timeout)).await {
            Ok(response) => response,
            Err(cause) => return self.disconnect(format!("cannot connect: {cause}"), None),
        };
        let status = response.status();
        if status != StatusCode::OK {
            return self.disconnect(
                format!("the server answered {status}"),
                is_final(status).then_some(status),
            );
        }
        if !is_event_stream(response.headers()) {
            return self.disconnect(
                "the server answered with something other than a stream",
                Some(status),
            );
        }
        self.stream = Some(EventStream::new(response.into_body()));
        self.deadline = Instant::now() + self.timeout;
        FollowerEvent::Connected
    }

    fn disconnect(
        &mut self,
        cause: impl Into<String>,
        refusal: Option<StatusCode>,
    ) -> FollowerEvent {
        let ceiling = RECONNECT.after(self.failures.saturating_add(1));
        let pause = ceiling.mul_f32(0.5 + fastrand::f32() / 2.0);
        self.failures += 1;
        self.stream = None;
        self.deadline = Instant::now() + pause;
        FollowerEvent::Lost { cause: cause.into(), refusal, pause }
    }
}
