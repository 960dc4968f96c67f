//! The bus between nodes, over core NATS. It has a connection of its own, so that a flood on it
//! delays no change.

use std::{sync::Arc, time::Duration};

use futures_util::StreamExt;

use super::{JetStream, shared::Shared, side_connection::SideConnection};
use crate::store::bus::End;

const MAX_WAITING: usize = 256;
const RETRY_EVERY: Duration = Duration::from_millis(500);

impl JetStream {
    pub fn bus(&self, topic: &'static str, mut end: End) {
        let node = Arc::clone(&self.node);
        tokio::spawn(async move {
            // The supervisor logs why NATS can't be reached.
            while !end.sender.is_closed() {
                node.wait_for_session().await;
                while end.receiver.try_recv().is_ok() {}
                carry(&node, topic, &mut end).await;
                tokio::time::sleep(RETRY_EVERY).await;
            }
        });
    }
}

async fn carry(node: &Shared, topic: &str, end: &mut End) -> Option<()> {
    let side = SideConnection::open(node, topic, MAX_WAITING).await?;
    let (connection, subject) =
        (&side.api.connection, format!("{}.{topic}", node.config.namespace));
    let mut heard = connection.subscribe(subject.clone()).await.ok()?;
    let mut checks = tokio::time::interval(RETRY_EVERY);
    loop {
        tokio::select! {
            () = node.session_ended(side.session()) => return None,
            _ = checks.tick() => side.is_current(node).then_some(())?,
            message = end.receiver.recv() => connection.publish(subject.as_str().into(), message?).await,
            message = heard.next() => end.sender.send(message?.payload).await.ok()?,
        }
    }
}
