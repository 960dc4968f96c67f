//! Changes that publishers send straight to NATS.
//!
//! They wait in a stream of their own, because the stream of changes keeps only 64 a subject.

use std::sync::Arc;

use async_nats::Message;
use serde_json::json;
use tokio::sync::mpsc;

use super::{
    JetStream, Node, Session,
    api::ApiError,
    durable::{self, Duty, Place},
    queue,
};
use crate::store::{Claimed, Letter};

/// Past either, JetStream refuses the publisher.
const MOST_WAITING: u64 = 100_000;
const MAX_MESSAGE_BYTES: u64 = 64 << 10;

impl JetStream {
    pub fn inbox(&self, letters: mpsc::Sender<Claimed<Letter>>) {
        let prefix = format!("{}.inbox.", self.node.config.namespace);
        self.spawn(durable::run(Arc::clone(&self.node), Inbox { prefix }, letters));
    }
}

struct Inbox {
    prefix: String,
}

impl Duty for Inbox {
    type Work = Letter;

    fn label(&self) -> String {
        format!("publishing straight to {}>", self.prefix)
    }

    async fn prepare(&mut self, node: &Node, session: &Session) -> Result<String, ApiError> {
        let (api, name) = (&session.api, format!("{}-inbox", node.config.namespace));
        let config = json!({
            "description": "flagcast: changes that no node has taken in yet",
            "subjects": [format!("{}>", self.prefix)],
            "max_msgs": MOST_WAITING,
            "max_msg_size": MAX_MESSAGE_BYTES,
        });
        queue::ensure(api, node, &name, config).await?;
        // One at a time, which keeps the order.
        durable::ensure(api, &name, "intake", json!({ "max_ack_pending": 1 })).await
    }

    fn read(&mut self, _: &Node, message: Message, _: Place) -> Option<Letter> {
        let key = message.subject.strip_prefix(&self.prefix)?.to_owned();
        Some(Letter { key, body: message.payload })
    }
}
