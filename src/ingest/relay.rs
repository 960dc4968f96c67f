//! Follows another real-time service, and passes its changes on.
//!
//! Every node follows it, so the death of one leaves no gap. The store keeps only the first copy.

use std::{collections::BTreeSet, ops::Range, time::Duration};

use futures_util::future::join_all;
use http::{Method, StatusCode};
use ring::digest::{SHA256, digest};
use serde_json::Value;
use tokio::sync::watch;
use tracing::{info, warn};

use super::{append::append_with_retry, body::is_plausible};
use crate::{
    change::{Change, ChangeId, EnvironmentKey, Time},
    flag_system::flagsmith,
    outbound::{Client, Follower, FollowerEvent, Trust, Url},
    store::{Origin, Store},
    telemetry::{GaugeGuard, METRICS},
};

const POLL_EVERY: Duration = Duration::from_secs(2);
const POLL_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_ANSWER_BYTES: usize = 4 << 10;
/// An id whose first number is smaller has an epoch there, which many changes share.
const STAMPS: Range<u64> = 10_u64.pow(15)..9 * 10_u64.pow(15);

#[derive(Clone, PartialEq)]
pub struct Relay {
    /// With a client key, if the upstream wants one.
    pub url: Url,
    pub environments: BTreeSet<EnvironmentKey>,
    /// The upstream's.
    pub heartbeat: Duration,
    pub trust: Trust,
}

/// One environment of the upstream.
struct Upstream<'a> {
    relay: &'a Relay,
    client: &'a Client,
    key: &'a EnvironmentKey,
    /// A 200 is not enough: a proxy that buffers lets the head through, and nothing after it.
    stream_works: watch::Sender<bool>,
    newest: watch::Sender<Option<UpstreamChange>>,
}

#[derive(Clone, Copy, PartialEq)]
struct UpstreamChange {
    time: Time,
    stamp: u64,
}

impl Relay {
    pub async fn run(&self, store: &Store) {
        let client = &Client::new(&self.trust);
        join_all(self.environments.iter().map(|key| async move {
            let (stream_works, newest) = Default::default();
            let upstream = Upstream { relay: self, client, key, stream_works, newest };
            tokio::join!(upstream.follow(), upstream.poll(), upstream.store_changes(store));
        }))
        .await;
    }
}

impl Upstream<'_> {
    async fn follow(&self) {
        let Relay { url, heartbeat, .. } = self.relay;
        let mut follower = Follower::new(self.client.clone(), url, self.key, *heartbeat);
        let (mut warned, mut is_live) = (false, false);
        loop {
            let works = match follower.next().await {
                FollowerEvent::Connected => {
                    is_live = false;
                    continue;
                }
                FollowerEvent::Heartbeat => true,
                FollowerEvent::Event(event) => {
                    self.on_event(
                        event.id.as_deref(),
                        &event.data,
                        std::mem::replace(&mut is_live, true),
                    );
                    true
                }
                FollowerEvent::Lost { cause, .. } => {
                    // A stream that worked may simply have reached its age.
                    if !*self.stream_works.borrow() && !std::mem::replace(&mut warned, true) {
                        warn!(
                            upstream = url.host(),
                            cause, "no stream from the upstream; polling it"
                        );
                    }
                    false
                }
            };
            if works && std::mem::take(&mut warned) {
                info!(upstream = url.host(), "the upstream's stream is back");
            }
            self.stream_works.send_if_modified(|old| std::mem::replace(old, works) != works);
        }
    }

    async fn poll(&self) {
        let url = self.relay.url.environment(self.key, "latest");
        let mut stream_works = self.stream_works.subscribe();
        let mut down = None;
        loop {
            if *stream_works.borrow() {
                down = None;
            }
            stream_works.wait_for(|works| !works).await.ok();
            let request = url.request(Method::GET, "");
            match self.client.fetch(request, MAX_ANSWER_BYTES, POLL_TIMEOUT).await {
                Ok(answer) if answer.status() == StatusCode::OK => {
                    let body = String::from_utf8_lossy(answer.body());
                    self.on_event(
                        body.parse::<Value>().unwrap_or_default()["id"].as_str(),
                        &body,
                        false,
                    );
                    down = None;
                }
                // Any other 404 is from an upstream that can't be polled.
                Ok(answer) if String::from_utf8_lossy(answer.body()).contains(r#""no_change""#) => {
                    down = None
                }
                _ => down = down.or_else(|| Some(GaugeGuard::new(&METRICS.relays_down))),
            }
            tokio::time::sleep(POLL_EVERY).await;
        }
    }

    /// `is_live`: it is not what the upstream says to everyone who connects or polls.
    fn on_event(&self, id: Option<&str>, data: &str, is_live: bool) {
        let Some(time) = flagsmith::time_in(data) else { return METRICS.changes_invalid.inc() };
        self.newest.send_if_modified(|newest| {
            let has_same_time = newest.is_some_and(|newest| newest.time == time);
            let stamp = match id {
                // Without ids, only its place in the stream tells a change from a repeat.
                None if has_same_time && is_live => Time::now().as_micros(),
                None if has_same_time => return false,
                _ => stamp(id, time),
            };
            let change = Some(UpstreamChange { time, stamp });
            std::mem::replace(newest, change) != change
        });
    }

    /// A store that starts afresh has forgotten the change, and is given it again.
    async fn store_changes(&self, store: &Store) {
        let mut newest = self.newest.subscribe();
        let mut passed_on = None;
        loop {
            let due = newest.borrow_and_update().map(|change| (change, store.epoch()));
            if let Some((UpstreamChange { time, stamp }, _)) = due.filter(|_| due != passed_on) {
                let now = Time::now();
                let time = if is_plausible(time, now) { time } else { self.distrust_clock(now) };
                let change = Change::environment_wide(time, now);
                append_with_retry(store, self.key, &change, Origin::Upstream { stamp }).await;
                passed_on = due;
            }
            tokio::time::timeout(POLL_EVERY, newest.changed()).await.ok();
        }
    }

    fn distrust_clock(&self, now: Time) -> Time {
        METRICS.changes_ahead.inc();
        let upstream = self.relay.url.host();
        warn!(upstream, "the upstream's time is over 24 hours ahead; using this node's clock");
        now
    }
}

/// The same on every node that hears this event.
fn stamp(id: Option<&str>, time: Time) -> u64 {
    match id.and_then(ChangeId::parse) {
        Some(id) if STAMPS.contains(&id.stamp) => id.stamp,
        _ => {
            let hash = digest(&SHA256, format!("{time} {}", id.unwrap_or_default()).as_bytes());
            let number = u64::from_le_bytes(std::array::from_fn(|index| hash.as_ref()[index]));
            STAMPS.start + number % (STAMPS.end - STAMPS.start)
        }
    }
}
