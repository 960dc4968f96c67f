//! Holds the node's view against the stream every second, and repairs what differs.
//!
//! JetStream loses consumers, and streams start anew, without a word to anyone. So nothing here
//! waits to be told.

use std::{sync::Arc, time::Duration};

use tokio::sync::watch;
use tracing::{info, warn};

use super::{
    Node, Session,
    api::{Api, ApiError},
    closed,
    connection::{Connection, RequestError},
    feed::Feed,
    stream,
};
use crate::{
    change::Epoch,
    store::{Condition, News, StoreError},
    telemetry::METRICS,
};

const CHECK_EVERY: Duration = Duration::from_secs(1);
const CHECK_AT_MOST_EVERY: Duration = Duration::from_millis(50);
const FEED_BACKLOG: usize = 65_536;
/// Pings miss a link that works one way only, and a server that is cut off from its cluster.
const FAILURES_BEFORE_ANOTHER_LINK: u32 = 4;

pub async fn run(node: Arc<Node>, mut closing: watch::Receiver<bool>) -> Result<(), String> {
    let api = tokio::select! {
        api = connect(&node) => Arc::new(api),
        () = closed(&mut closing) => return Ok(()),
    };
    let mut supervisor =
        Supervisor { node, api, feed: None, polling: false, synced: None, failures: 0 };
    tokio::select! {
        unfit = supervisor.watch_over() => return Err(unfit),
        () = closed(&mut closing) => {}
    }
    if let Some(feed) = supervisor.feed {
        feed.stop().await.await;
    }
    Ok(())
}

async fn connect(node: &Node) -> Api {
    loop {
        match Connection::open(&node.config, &format!("flagcast {}", node.name), FEED_BACKLOG).await
        {
            Ok(connection) => return Api { connection, stream: node.config.namespace.clone() },
            Err(cause) => node.health.report(Condition::Down(cause)),
        }
        tokio::time::sleep(CHECK_EVERY.mul_f32(0.25 + fastrand::f32() / 2.0)).await;
    }
}

struct Supervisor {
    node: Arc<Node>,
    api: Arc<Api>,
    feed: Option<Feed>,
    /// JetStream refuses us a feed, so each check resyncs if the stream has moved.
    polling: bool,
    /// Where the hub was last told to resync.
    synced: Option<Mark>,
    failures: u32,
}

#[derive(Clone, Copy, PartialEq)]
struct Mark {
    link: u64,
    epoch: Epoch,
    last_sequence: u64,
}

enum Fault {
    Unfit(String),
    Api(ApiError),
}

impl From<ApiError> for Fault {
    fn from(error: ApiError) -> Self {
        Self::Api(error)
    }
}

impl Supervisor {
    /// Returns only if the stream is unfit from the start: nobody is served yet, and an operator
    /// is looking.
    async fn watch_over(&mut self) -> String {
        loop {
            let condition = match self.check().await {
                Ok(condition) => {
                    self.failures = 0;
                    condition
                }
                Err(Fault::Unfit(cause)) if self.synced.is_none() => return cause,
                Err(Fault::Unfit(cause)) => Condition::Down(StoreError::new(cause)),
                Err(Fault::Api(error)) => {
                    self.count_failure(&error).await;
                    Condition::Down(error.into())
                }
            };
            self.node.health.report(condition);
            self.rest().await;
        }
    }

    async fn check(&mut self) -> Result<Condition, Fault> {
        let link = self.api.connection.link();
        let info = stream::find_or_create(&self.api, &self.node).await?;
        if let Some(cause) = info.unfitness(&self.node) {
            return Err(Fault::Unfit(cause));
        }
        let mark = Mark { link, epoch: info.epoch()?, last_sequence: info.last_sequence() };
        let session = Session {
            api: Arc::clone(&self.api),
            epoch: mark.epoch,
            first_seen_at: mark.last_sequence,
        };

        if self.synced.is_none_or(|synced| (synced.link, synced.epoch) != (link, mark.epoch)) {
            if let Some(weakness) = info.weakness(&self.node) {
                warn!(stream = self.api.stream, weakness, "the stream's settings are weak");
            }
            self.drop_feed("the connection or the stream is new").await;
            self.node.heads.forget_all();
        } else if self.feed.as_mut().is_some_and(|feed| feed.has_fallen_behind(mark.last_sequence))
        {
            self.drop_feed("it fell behind the stream").await;
        }
        if self.feed.is_none() {
            self.follow(session, mark).await;
        }
        Ok(self.try_writing().await)
    }

    /// The resync covers everything up to the mark, and the new feed everything after it.
    async fn follow(&mut self, session: Session, mark: Mark) {
        let before = self.node.session.borrow().as_ref().map(|session| session.epoch);
        if before.is_some_and(|epoch| epoch != mark.epoch) {
            warn!("the stream was made anew; the changes that it held are gone");
        }
        if before != Some(mark.epoch) {
            self.node.session.send_replace(Some(session.clone()));
        }
        if self.synced.replace(mark) != Some(mark) {
            self.node.news.send(News::Resync(mark.epoch)).await.ok();
        }
        let feed = Feed::open(&self.node, &session, mark.last_sequence).await;
        match &feed {
            Err(cause) if !self.polling => {
                warn!(%cause, "the node has no consumer; polling for changes")
            }
            Ok(_) if self.polling => info!("the node has a consumer again"),
            _ => {}
        }
        self.polling = feed.is_err();
        self.feed = feed.ok();
    }

    /// Only a write shows whether a store that refused one, for lack of room say, has recovered.
    async fn try_writing(&self) -> Condition {
        if self.node.refusal.lock().take().is_none() {
            return Condition::Up;
        }
        match self.api.publish(self.node.subjects.trial(), vec![b' '; 512], None).await {
            Ok(_) => Condition::Up,
            Err(error) => {
                let cause = StoreError::from(error);
                *self.node.refusal.lock() = Some(cause.clone());
                Condition::Refusing(cause)
            }
        }
    }

    async fn count_failure(&mut self, error: &ApiError) {
        if matches!(error, ApiError::Request(RequestError::Disconnected(_))) {
            self.failures = 0;
            return;
        }
        self.failures += 1;
        if self.failures.is_multiple_of(FAILURES_BEFORE_ANOTHER_LINK) {
            self.api.connection.reconnect().await;
        }
    }

    async fn rest(&mut self) {
        tokio::time::sleep(CHECK_AT_MOST_EVERY).await;
        let feed_lost = async {
            match &mut self.feed {
                Some(feed) => feed.lost().await,
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            reason = feed_lost => self.drop_feed(reason).await,
            // While the store is down, every refused change would ask for a check.
            () = self.node.doubt.notified(), if self.failures == 0 => {}
            () = tokio::time::sleep(CHECK_EVERY - CHECK_AT_MOST_EVERY) => {}
        }
    }

    async fn drop_feed(&mut self, reason: &str) {
        if let Some(feed) = self.feed.take() {
            METRICS.consumers_lost.inc();
            info!(reason, "replacing the node's consumer");
            tokio::spawn(feed.stop().await);
        }
    }
}
