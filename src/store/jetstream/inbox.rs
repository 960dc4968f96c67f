//! Changes that publishers send straight to NATS.
//!
//! They wait in a stream of their own, because the stream of changes keeps only 64 a subject.

use std::sync::Arc;

use async_nats::{
    Message,
    jetstream::{consumer, stream},
};
use prometheus::IntGauge;
use tokio::sync::mpsc;

use super::{
    JetStream,
    api::ApiError,
    durable::{self, DurableConsumer, MessagePosition},
    queue::Queue,
    session::Session,
    shared::Shared,
};
use crate::{
    store::backlog::{Claimed, InboxMessage},
    telemetry::METRICS,
};

/// Past either, JetStream refuses the publisher.
const MAX_WAITING: i64 = 100_000;
const MAX_MESSAGE_BYTES: i32 = 64 << 10;

impl JetStream {
    pub fn inbox(&self, messages: mpsc::Sender<Claimed<InboxMessage>>) {
        let prefix = format!("{}.inbox.", self.node.config.namespace);
        self.spawn(durable::run(
            Arc::clone(&self.node),
            Inbox { prefix, queue: Queue::default() },
            messages,
        ));
    }
}

struct Inbox {
    prefix: String,
    queue: Queue,
}

impl DurableConsumer for Inbox {
    type Work = InboxMessage;

    fn down_gauge(&self) -> &'static IntGauge {
        &METRICS.inbox_down
    }

    fn label(&self) -> String {
        format!("publishing straight to {}>", self.prefix)
    }

    async fn prepare(
        &mut self,
        node: &Shared,
        session: &Session,
        taken_until: u64,
    ) -> Result<String, ApiError> {
        let (api, name) = (&session.api, format!("{}-inbox", node.config.namespace));
        let config = stream::Config {
            name: name.clone(),
            description: Some("flagcast: changes that no node has taken in yet".into()),
            subjects: vec![format!("{}>", self.prefix)],
            max_messages: MAX_WAITING,
            max_message_size: MAX_MESSAGE_BYTES,
            ..Default::default()
        };
        let deliver_policy = self.queue.ensure(api, node, config, taken_until).await?;
        // One at a time, which keeps the order.
        let config = consumer::Config { deliver_policy, max_ack_pending: 1, ..Default::default() };
        durable::ensure(api, &name, "intake", config).await
    }

    fn read(&mut self, _: &Shared, message: Message, _: MessagePosition) -> Option<InboxMessage> {
        let key = message.subject.strip_prefix(&self.prefix)?.to_owned();
        Some(InboxMessage { key, body: message.payload })
    }
}
