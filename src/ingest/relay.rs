//! Follows another real-time service, and passes on what is new.
//!
//! Every node follows it, so the death of one leaves no gap. The store keeps only the first copy.

use std::{collections::BTreeSet, time::Duration};

use futures_util::future::join_all;
use http::{HeaderMap, Method, StatusCode};
use tokio::sync::watch;
use tracing::{info, warn};

use super::{body::is_plausible, insist};
use crate::{
    change::{Change, EnvironmentKey, Time},
    client::{Client, Follower, Happening, Trust, Url},
    dialect::flagsmith,
    store::{IfNoNewer, Store},
    telemetry::{METRICS, Raised},
};

const POLL_EVERY: Duration = Duration::from_secs(2);
const POLL_PATIENCE: Duration = Duration::from_secs(5);
const MAX_ANSWER_BYTES: usize = 4 << 10;

#[derive(Clone, PartialEq)]
pub struct Relay {
    pub url: Url,
    pub environments: BTreeSet<EnvironmentKey>,
    /// The upstream's.
    pub heartbeat: Duration,
    /// They carry a client key, if the upstream wants one.
    pub headers: HeaderMap,
    pub trust: Trust,
}

/// One environment of the upstream.
struct Upstream<'a> {
    relay: &'a Relay,
    client: &'a Client,
    key: &'a EnvironmentKey,
    /// A 200 is not enough: a proxy that buffers lets the head through, and nothing after it.
    stream_works: watch::Sender<bool>,
    newest: watch::Sender<Option<Time>>,
}

impl Relay {
    pub async fn run(&self, store: &Store) {
        let client = &Client::new(&self.trust);
        join_all(self.environments.iter().map(|key| async move {
            let (stream_works, newest) = Default::default();
            let upstream = Upstream { relay: self, client, key, stream_works, newest };
            tokio::join!(upstream.follow(), upstream.poll(), upstream.pass_on(store));
        }))
        .await;
    }
}

impl Upstream<'_> {
    async fn follow(&self) {
        let Relay { url, heartbeat, headers, .. } = self.relay;
        let mut follower =
            Follower::new(self.client.clone(), url, self.key, *heartbeat, headers.clone());
        let mut warned = false;
        loop {
            let works = match follower.next().await {
                Happening::Connected => continue,
                Happening::Heartbeat => true,
                Happening::Event(event) => {
                    self.hear(&event.data);
                    true
                }
                Happening::Lost { cause, .. } => {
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
            let mut request = url.request(Method::GET, "");
            *request.headers_mut() = self.relay.headers.clone();
            match self.client.fetch(request, MAX_ANSWER_BYTES, POLL_PATIENCE).await {
                Ok(answer) if answer.status() == StatusCode::OK => {
                    self.hear(&String::from_utf8_lossy(answer.body()));
                    down = None;
                }
                // Any other 404 is from an upstream that can't be polled.
                Ok(answer) if String::from_utf8_lossy(answer.body()).contains(r#""no_change""#) => {
                    down = None
                }
                _ => down = down.or_else(|| Some(Raised::new(&METRICS.relays_down))),
            }
            tokio::time::sleep(POLL_EVERY).await;
        }
    }

    fn hear(&self, data: &str) {
        match flagsmith::time_in(data).filter(|time| is_plausible(*time, Time::now())) {
            Some(time) => {
                self.newest.send_if_modified(|newest| {
                    let is_newer = Some(time) > *newest;
                    *newest = Some(time).max(*newest);
                    is_newer
                });
            }
            None => METRICS.changes_invalid.inc(),
        }
    }

    /// A store that starts afresh has forgotten the time, and is given it again.
    async fn pass_on(&self, store: &Store) {
        let mut newest = self.newest.subscribe();
        let mut passed_on = None;
        loop {
            let due = newest.borrow_and_update().map(|time| (time, store.epoch()));
            if let Some((time, _)) = due.filter(|_| due != passed_on) {
                let change = Change::environment_wide(time, Time::now());
                insist(store, self.key, &change, IfNoNewer::Skip).await;
                passed_on = due;
            }
            tokio::time::timeout(POLL_EVERY, newest.changed()).await.ok();
        }
    }
}
