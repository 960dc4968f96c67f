//! A backlog is a durable consumer of the stream of changes.

use std::{sync::Arc, time::Duration};

use async_nats::Message;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::json;
use tokio::sync::mpsc;

use super::{
    JetStream, Node, Session,
    api::{ApiError, nanos},
    durable::{self, Duty},
    stream,
};
use crate::{
    change::Position,
    store::{Parcel, backlog::Claim, record},
};

/// For a backlog that was taken out of the config while no node ran.
const FORGOTTEN_AFTER: Duration = Duration::from_hours(7 * 24);

impl JetStream {
    pub fn backlog(&self, name: &str, parcels: mpsc::Sender<Parcel>) {
        let start = if self.epoch().is_some() { Start::Now } else { Start::FirstSight };
        let duty = Backlog { consumer: consumer_name(name), start };
        tokio::spawn(durable::run(Arc::clone(&self.node), duty, parcels));
    }

    pub async fn forget_backlog(&self, name: &str) {
        if let Ok(session) = self.node.session() {
            session.api.delete_consumer(&consumer_name(name)).await.ok();
        }
    }
}

fn consumer_name(backlog: &str) -> String {
    let encoded = utf8_percent_encode(backlog, NON_ALPHANUMERIC).to_string();
    format!("webhook-{}", encoded.replace("%2D", "-").replace('%', "_"))
}

struct Backlog {
    consumer: String,
    start: Start,
}

/// Where the consumer is to start, should this node have to create it.
#[derive(Clone, Copy)]
enum Start {
    /// The node takes changes from the moment that it sees the stream.
    FirstSight,
    Now,
    After(Position),
}

impl Duty for Backlog {
    type Work = Parcel;

    fn label(&self) -> String {
        format!("the consumer {}", self.consumer)
    }

    async fn prepare(&mut self, node: &Node, session: &Session) -> Result<String, ApiError> {
        let sequence = match self.start {
            Start::FirstSight => session.first_seen_at,
            Start::Now => stream::find_or_create(&session.api, node).await?.last_sequence(),
            Start::After(position) => position.sequence_in(session.epoch),
        };
        self.start = Start::After(Position { epoch: session.epoch, sequence });
        let config = json!({
            "deliver_policy": "by_start_sequence",
            "opt_start_seq": sequence + 1,
            "max_ack_pending": -1,
            "inactive_threshold": nanos(FORGOTTEN_AFTER),
        });
        durable::ensure(&session.api, &session.api.stream, &self.consumer, config).await
    }

    fn read(
        &mut self,
        node: &Node,
        message: Message,
        at: Position,
        claim: Claim,
    ) -> Option<Parcel> {
        self.start = Start::After(at);
        let key = node.subjects.key_in(&message.subject)?;
        Some(Parcel { key, stored: record::decode(&message.payload, at)?, claim })
    }
}
