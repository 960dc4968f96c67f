//! Whether a stream opens, delivers and lasts.

use std::time::{Duration, Instant};

use http::{HeaderMap, Method, StatusCode, header};
use tokio::time::timeout;

use super::browser;
use crate::{
    change::EnvironmentKey,
    cli::remote::{NAME_FLAG, TIMEOUT, no_node_behind, unreachable},
    outbound::{self, Client, ClientError, EventStream, Item, Url},
};

const BUFFERS: &str = "a proxy buffers the stream, so events are held back. Switch its response \
                       buffering off (nginx: proxy_buffering off)";
const PROGRESS_EVERY: Duration = Duration::from_secs(5);

pub struct Stream {
    pub headers: HeaderMap,
    events: EventStream,
    opened_at: Instant,
    last_read_at: Instant,
}

pub async fn open(client: &Client, url: &Url, key: &EnvironmentKey) -> Result<Stream, String> {
    let route = url.environment(key, "stream");
    let opened_at = Instant::now();
    let (head, body) = match client.open_as_is(browser::request(&route, Method::GET), TIMEOUT).await
    {
        Ok(response) => response.into_parts(),
        // The same route answers a request that ends, so it is the stream that is being held.
        Err(ClientError::TimedOut(_))
            if client
                .open_as_is(browser::request(&route, Method::OPTIONS), TIMEOUT)
                .await
                .is_ok() =>
        {
            return Err(BUFFERS.into());
        }
        Err(cause) => return Err(unreachable(url, &cause, NAME_FLAG)),
    };
    match head.status {
        StatusCode::OK if outbound::is_event_stream(&head.headers) => {}
        status if status.is_server_error() => return Err(no_node_behind(url, status)),
        status if status.is_redirection() => {
            return Err(format!("{url} redirects ({status}). Give clients the final URL"));
        }
        status => {
            return Err(format!(
                "{url} answered {status} and no stream. Route /sse/environments/*/stream to flagcast"
            ));
        }
    }
    if head.headers.contains_key(header::CONTENT_ENCODING) {
        return Err(
            "a proxy compresses the stream, which buffers it. Leave text/event-stream uncompressed"
                .into(),
        );
    }

    let mut events = EventStream::new(body);
    match timeout(TIMEOUT, events.next()).await {
        Ok(Ok(Some(_))) => {
            Ok(Stream { headers: head.headers, events, opened_at, last_read_at: Instant::now() })
        }
        Ok(_) => Err("the stream ended before its first line. Look at the proxy's log".into()),
        Err(_) => Err(BUFFERS.into()),
    }
}

impl Stream {
    pub async fn awaits_change(&mut self, id: &str, sent_at: Instant) -> Result<String, String> {
        let arrival = async {
            while !matches!(self.next().await?, Item::Event(event) if event.id.as_deref() == Some(id))
            {
            }
            Ok(format!("the change arrived after {:.1?}", sent_at.elapsed()))
        };
        timeout(TIMEOUT, arrival).await.unwrap_or_else(|_| {
            Err("the change did not arrive. Check that both URLs lead to nodes with the same \
                 NATS_URL and FLAGCAST_NAMESPACE, and that no proxy buffers the stream"
                .into())
        })
    }

    /// The first shows that the idle timeout is long enough; the second, that no timer runs from
    /// the stream's start.
    pub async fn outlasts_heartbeats(&mut self, patience: Duration) -> Result<String, String> {
        let mut gap = Duration::ZERO;
        for number in 1..=2 {
            eprintln!("waiting for heartbeat {number} of 2...");
            let quiet_since = self.last_read_at;
            loop {
                match timeout(PROGRESS_EVERY.min(patience), self.next()).await {
                    Ok(item) => {
                        if item? == Item::Heartbeat {
                            break;
                        }
                    }
                    Err(_) if quiet_since.elapsed() >= patience => {
                        return Err(format!(
                            "no heartbeat came in {patience:?}. A proxy drops comments or has lost \
                             the stream; if FLAGCAST_HEARTBEAT is longer, raise --patience"
                        ));
                    }
                    Err(_) => eprintln!(
                        "  still open after {} s of silence",
                        quiet_since.elapsed().as_secs()
                    ),
                }
            }
            gap = quiet_since.elapsed();
        }
        Ok(format!("the stream outlasts two heartbeats, {:.0} s apart", gap.as_secs_f32()))
    }

    async fn next(&mut self) -> Result<Item, String> {
        if let Ok(Some(item)) = self.events.next().await {
            self.last_read_at = Instant::now();
            return Ok(item);
        }
        let (quiet, open) =
            (self.last_read_at.elapsed().as_secs_f32(), self.opened_at.elapsed().as_secs_f32());
        Err(if open - quiet < 1.0 {
            format!(
                "the stream was cut after {quiet:.0} s of silence: a proxy's idle timeout is shorter \
                 than the heartbeat. Raise it to twice FLAGCAST_HEARTBEAT (nginx: proxy_read_timeout; \
                 Envoy: also timeout: 0s)"
            )
        } else {
            format!(
                "the stream was cut after {open:.0} s, although heartbeats came. Lift the proxy's \
                 limit on a response's duration (Envoy: timeout: 0s), or raise MAX_STREAM_AGE"
            )
        })
    }
}
