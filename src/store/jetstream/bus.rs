//! The bus between nodes, over core NATS. It has a connection of its own, so that a flood on it
//! delays no change.

use std::{sync::Arc, time::Duration};

use futures_util::StreamExt;

use super::{JetStream, connection::Connection, session::Session, shared::Shared};
use crate::store::bus::End;

const MAX_WAITING: usize = 256;
const RETRY_EVERY: Duration = Duration::from_millis(500);

impl JetStream {
    pub fn bus(&self, topic: &'static str, mut end: End) {
        let node = Arc::clone(&self.node);
        tokio::spawn(async move {
            // The supervisor logs why NATS can't be reached.
            while !end.sender.is_closed() {
                let session = node.wait_for_session().await;
                while end.receiver.try_recv().is_ok() {}
                carry(&node, &session, topic, &mut end).await;
                tokio::time::sleep(RETRY_EVERY).await;
            }
        });
    }
}

async fn carry(node: &Shared, session: &Session, topic: &str, end: &mut End) -> Option<()> {
    let name = format!("flagcast-{}-{topic}", node.name);
    let address = session.api.connection.address();
    let connection = Connection::open(&node.config, address, &name, MAX_WAITING).await.ok()?;
    let subject = format!("{}.{topic}", node.config.namespace);
    let mut heard = connection.client().subscribe(subject.clone()).await.ok()?;
    let mut checks = tokio::time::interval(RETRY_EVERY);
    loop {
        tokio::select! {
            () = node.session_ended(session) => return None,
            _ = checks.tick() => connection.is_open().then_some(())?,
            message = end.receiver.recv() => connection.publish(subject.as_str().into(), message?).await,
            message = heard.next() => end.sender.send(message?.payload).await.ok()?,
        }
    }
}
