//! Compares the node's view with the JetStream stream every second, and repairs what differs.
//!
//! JetStream loses consumers, and streams start anew or go back in time, and notifies nobody.
//! So the node checks for itself.

use std::{sync::Arc, time::Duration};

use serde_json::json;
use tokio::{
    sync::watch,
    time::{Instant, sleep, sleep_until},
};
use tracing::{info, warn};

use super::{
    api::{Api, ApiError},
    change_stream::{self, LastMessage, StreamInfo},
    connection::RequestError,
    failover::Failover,
    node_consumer::{NodeConsumer, Progress},
    session::Session,
    shared::{Shared, closed},
    write_check::WriteCheck,
};
use crate::{
    store::{error::StoreError, events::StoreEvent, health::Condition},
    telemetry::METRICS,
};

const CHECK_EVERY: Duration = Duration::from_secs(1);
const CHECK_WHILE_DOWN_EVERY: Duration = Duration::from_millis(250);
const CHECK_AT_MOST_EVERY: Duration = Duration::from_millis(50);

pub async fn run(node: Arc<Shared>, mut closing: watch::Receiver<bool>) -> Result<(), String> {
    let mut supervisor = Supervisor {
        failover: Failover::new(Arc::clone(&node)),
        node,
        write_check: WriteCheck::new(),
        consumer: None,
        is_polling: false,
        last_sequence: 0,
        resynced_at: None,
    };
    tokio::select! {
        unfit = supervisor.check_forever() => return Err(unfit),
        () = closed(&mut closing) => {}
    }
    if let Some(consumer) = supervisor.consumer {
        consumer.stop().await.await;
    }
    Ok(())
}

struct Supervisor {
    node: Arc<Shared>,
    failover: Failover,
    write_check: WriteCheck,
    consumer: Option<NodeConsumer>,
    /// JetStream refuses the node a consumer, so each check resyncs if the stream has moved.
    is_polling: bool,
    /// The greatest that the stream was known to have before the current check.
    last_sequence: u64,
    /// Where the stream stood when the hub was last told to resync, in this session.
    resynced_at: Option<LastMessage>,
}

impl Supervisor {
    /// Returns only if the stream is unfit from the start: nobody is served yet, and an operator
    /// is looking.
    async fn check_forever(&mut self) -> String {
        loop {
            let began = Instant::now();
            let outcome = match self.failover.check().await {
                Ok((api, info)) => match info.fatal_problems(&self.node) {
                    Some(cause) if self.node.session().is_err() => return cause,
                    Some(cause) => Err(StoreError::new(cause)),
                    None => self.follow(api, &info).await,
                },
                Err(cause) => Err(cause),
            };
            match outcome {
                Ok(()) => self.wait_for_next_check(began).await,
                Err(cause) => {
                    self.write_check.cancel();
                    self.node.health.report(Condition::Down(cause));
                    sleep(CHECK_WHILE_DOWN_EVERY).await;
                }
            }
        }
    }

    /// A resync covers everything up to the last message, and a new consumer everything after it.
    async fn follow(&mut self, api: Arc<Api>, info: &StreamInfo) -> Result<(), StoreError> {
        let (session, last) = (self.renew_session(api, info).await, info.last_message());
        let progress = self.consumer.as_mut().map(|consumer| consumer.progress(last.sequence));
        if progress == Some(Progress::Lost) {
            self.drop_consumer("it fell behind the stream").await;
        }
        if progress != Some(Progress::Good) && self.resynced_at.as_ref() != Some(&last) {
            self.node.heads.forget_all();
            self.node.events.send(StoreEvent::Resync(session.epoch)).await.ok();
            self.resynced_at = Some(last.clone());
        }
        if self.consumer.is_none() {
            self.open_consumer(&session, last.sequence).await;
        }
        if self.is_polling {
            check_reading(&session.api, last.sequence).await?;
        }
        self.write_check.start_if_due(&self.node, &session.api, info);
        Ok(())
    }

    /// Begins a new session if the connection or the stream is new, or the stream went back.
    async fn renew_session(&mut self, api: Arc<Api>, info: &StreamInfo) -> Session {
        let (epoch, sequence) = (info.epoch(), info.last_message().sequence);
        let sequence_before = std::mem::replace(&mut self.last_sequence, sequence);
        let last_run_at = match self.node.session() {
            Ok(old) if old.epoch == epoch => old.last_run_at,
            _ => change_stream::last_run_at(&api, &self.node.subjects, info.last_message()).await,
        };
        let mut session = Session {
            api,
            epoch,
            first_seen_at: sequence,
            last_run_at,
            replicas: info.replicas(),
            number: 0,
        };
        if let Ok(old) = self.node.session() {
            if old.epoch != epoch {
                warn!("the stream was made anew; the changes that it held are gone");
            } else if sequence < sequence_before {
                warn!(
                    messages = sequence_before - sequence,
                    "the stream has lost its last messages, as after a restore or a power loss"
                );
            } else if Arc::ptr_eq(&old.api, &session.api) {
                return old;
            }
            session.number = old.number + 1;
            if old.epoch == epoch {
                session.first_seen_at = old.first_seen_at.min(sequence);
            }
        }
        self.node.report_weak_settings(&session.api.stream, info.warnings(&self.node));
        self.drop_consumer("the connection or the stream is new").await;
        self.write_check.cancel();
        self.resynced_at = None;
        self.node.session.send_replace(Some(session.clone()));
        session
    }

    async fn open_consumer(&mut self, session: &Session, after: u64) {
        let consumer = NodeConsumer::open(&self.node, session, after).await;
        let consumer = consumer.inspect_err(|error| self.node.make_room_if_needed(error));
        match &consumer {
            Err(cause) if !self.is_polling => {
                warn!(%cause, "the node has no consumer; polling for changes")
            }
            Ok(_) if self.is_polling => info!("the node has a consumer again"),
            _ => {}
        }
        self.is_polling = consumer.is_err();
        self.consumer = consumer.ok();
    }

    async fn wait_for_next_check(&mut self, began: Instant) {
        let refusal = self.write_check.refusal().cloned();
        self.node.health.report(refusal.map_or(Condition::Up, Condition::Refusing));
        sleep(CHECK_AT_MOST_EVERY).await;
        let consumer_lost = async {
            match &mut self.consumer {
                Some(consumer) => consumer.lost().await,
                None => std::future::pending().await,
            }
        };
        let lost = tokio::select! {
            biased;
            // It is reported after the next check, which tells a refusal from an outage.
            () = self.write_check.changed() => None,
            reason = consumer_lost => Some(reason),
            () = self.node.check_now.notified() => None,
            () = sleep_until(began + CHECK_EVERY) => None,
        };
        self.last_sequence =
            self.last_sequence.max(self.consumer.as_ref().map_or(0, NodeConsumer::reached));
        if let Some(reason) = lost {
            self.drop_consumer(reason).await;
        }
    }

    async fn drop_consumer(&mut self, reason: &str) {
        if let Some(consumer) = self.consumer.take() {
            METRICS.consumers_lost.inc();
            info!(reason, "replacing the node's consumer");
            tokio::spawn(consumer.stop().await);
        }
    }
}

/// A cluster without a leader of its own still shows a stream that has one, and takes its changes.
/// But it makes no consumer and gives no message, so a node that polls hears of nothing.
async fn check_reading(api: &Api, sequence: u64) -> Result<(), StoreError> {
    match api.message(json!({ "seq": sequence.max(1) })).await {
        Err(cause @ (ApiError::Refused(_) | ApiError::Request(RequestError::Forbidden(_)))) => {
            Err(StoreError::new(format!(
                "the node has no consumer, and cannot read the stream either: {cause}"
            )))
        }
        // The next check shows whether the server is gone.
        _ => Ok(()),
    }
}
