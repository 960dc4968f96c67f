//! Appends a change, so that its record carries the greatest time whichever nodes write at once.
//!
//! Each write names the message that it builds on, and JetStream refuses it if another came first.

use std::{
    sync::atomic::Ordering,
    time::{Duration, Instant},
};

use async_nats::jetstream::ErrorCode;

use super::{
    JetStream, api::ApiError, append_locks::WriteStreak, connection::RequestError, heads,
    session::Session, shared::Shared,
};
use crate::{
    change::{Change, EnvironmentKey, Position, Stored},
    store::{append::Origin, error::StoreError, record},
};

/// A node that has just written knows the head, and would win every race against one that must
/// read it first. So after this many writes in a row, it stands back for a few round trips.
const WRITES_IN_A_ROW: u32 = 32;
const PAUSE_IN_ROUND_TRIPS: u32 = 4;

/// For a stream that is being made anew, or is choosing a leader.
const TIMEOUT: Duration = Duration::from_millis(1200);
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
        let lock = node.append_locks.lock_for(key);
        let mut run = lock.run.lock().await;
        if run.writes >= WRITES_IN_A_ROW {
            tokio::time::sleep(run.spent / run.writes * PAUSE_IN_ROUND_TRIPS).await;
            *run = WriteStreak::default();
        }

        loop {
            let error = match write(node, &node.session()?, key, change, origin, &mut run).await {
                Ok(stored) => return Ok(stored),
                Err(error) => error,
            };
            node.check_now.notify_one();
            let nobody_there = matches!(error, ApiError::Request(RequestError::NoResponders))
                || error.is(ErrorCode::STREAM_NOT_FOUND);
            if !nobody_there || asked_at.elapsed() > TIMEOUT {
                node.write_failed.store(true, Ordering::Relaxed);
                return Err(error.into());
            }
            tokio::time::sleep(ASK_AGAIN_AFTER).await;
        }
    }
}

async fn write(
    node: &Shared,
    session: &Session,
    key: &EnvironmentKey,
    change: &Change,
    origin: Origin,
    run: &mut WriteStreak,
) -> Result<Stored, ApiError> {
    let subject = node.subjects.of(key);
    let mut head = node.heads.guess(key, session.epoch);
    loop {
        // The head may be a guess, and no write would put it to the test.
        if let Some(stamp) = origin.possible_copy(change, head) {
            let last = heads::read(session, &subject).await?;
            head = last.head();
            if let Some(latest) = last.latest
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
            Err(error) if error.is_conflict() => {
                head = heads::read(session, &subject).await?.head();
            }
            Err(error) => return Err(error),
        }
    }
}
