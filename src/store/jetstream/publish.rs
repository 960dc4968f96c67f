//! Appends a change, so that its record carries the greatest time whichever nodes write at once.
//!
//! Each write names the message that it builds on, and JetStream refuses it if another came first.

use std::{
    collections::HashMap,
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use super::{
    JetStream, Node, Session,
    api::{ApiError, code},
    connection::RequestError,
    heads,
};
use crate::{
    change::{Change, EnvironmentKey, Position, Stored},
    store::{Origin, StoreError, record},
};

/// A node that has just written knows the head, and would win every race against one that must
/// read it first. So after this many writes in a row, it stands back for a few round trips.
const WRITES_IN_A_ROW: u32 = 32;
const ROUND_TRIPS_STOOD_BACK: u32 = 4;

/// For a stream that is being made anew, or is choosing a leader.
const PATIENCE: Duration = Duration::from_millis(1200);
const ASK_AGAIN_AFTER: Duration = Duration::from_millis(50);

impl JetStream {
    pub async fn append(
        &self,
        key: &EnvironmentKey,
        change: &Change,
        origin: Origin,
    ) -> Result<Stored, StoreError> {
        let node = &self.node;
        let asked_at = Instant::now();
        let turn = node.turns.queue_for(key);
        let mut run = turn.run.lock().await;
        if run.writes >= WRITES_IN_A_ROW {
            tokio::time::sleep(run.spent / run.writes * ROUND_TRIPS_STOOD_BACK).await;
            *run = Run::default();
        }

        loop {
            let error = match write(node, &node.session()?, key, change, origin, &mut run).await {
                Ok(stored) => return Ok(stored),
                Err(error) => error,
            };
            node.doubt.notify_one();
            let nobody_there = matches!(error, ApiError::Request(RequestError::NoResponders))
                || error.is(code::STREAM_NOT_FOUND);
            if !nobody_there || asked_at.elapsed() > PATIENCE {
                node.write_failed.store(true, Ordering::Relaxed);
                return Err(error.into());
            }
            tokio::time::sleep(ASK_AGAIN_AFTER).await;
        }
    }
}

async fn write(
    node: &Node,
    session: &Session,
    key: &EnvironmentKey,
    change: &Change,
    origin: Origin,
    run: &mut Run,
) -> Result<Stored, ApiError> {
    let subject = node.subjects.of(key);
    let mut head = node.heads.guess(key, session.epoch);
    loop {
        // The head may be a guess, and no write would put it to the test.
        if let Some(stamp) = origin.possible_copy(change, head) {
            let reading = heads::read(session, &subject).await?;
            head = reading.head();
            if let Some(latest) = reading.latest
                && origin.possible_copy(change, head).is_some()
                && heads::has_stamp(session, &latest, stamp).await?
            {
                return Ok(latest);
            }
        }
        let mut stored =
            origin.record(change, head, Position { epoch: session.epoch, sequence: 0 });
        let sent_at = Instant::now();
        match session
            .api
            .publish(subject.clone(), record::encode(&stored), Some(head.sequence))
            .await
        {
            Ok(sequence) => {
                run.writes += 1;
                run.spent += sent_at.elapsed();
                stored.position.sequence = sequence;
                node.heads.remember(key, &stored);
                return Ok(stored);
            }
            Err(error)
                if error.is(code::WRONG_LAST_SEQUENCE) || error.is(code::LAST_SEQUENCE_IN_FLUX) =>
            {
                head = heads::read(session, &subject).await?.head();
            }
            Err(error) => return Err(error),
        }
    }
}

/// A node writes one change of an environment at a time, so that it never races itself.
#[derive(Default)]
pub struct Turns(Mutex<HashMap<EnvironmentKey, Arc<tokio::sync::Mutex<Run>>>>);

/// The writes that a node has made to an environment without a pause.
#[derive(Default)]
struct Run {
    writes: u32,
    spent: Duration,
}

struct Turn<'a> {
    turns: &'a Turns,
    key: &'a EnvironmentKey,
    run: Arc<tokio::sync::Mutex<Run>>,
}

impl Turns {
    fn queue_for<'a>(&'a self, key: &'a EnvironmentKey) -> Turn<'a> {
        Turn { turns: self, key, run: Arc::clone(self.0.lock().entry(key.clone()).or_default()) }
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let mut turns = self.turns.0.lock();
        // Let go under the lock, so that of two last turns one sees that the other has gone.
        drop(std::mem::take(&mut self.run));
        if turns.get(self.key).is_some_and(|run| Arc::strong_count(run) == 1) {
            turns.remove(self.key);
        }
    }
}
