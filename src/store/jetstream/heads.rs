//! The last message of an environment's subject: read from JetStream, or remembered.

use std::collections::HashMap;

use parking_lot::Mutex;
use serde_json::json;

use super::{
    api::{ApiError, StoredMessage},
    session::Session,
};
use crate::{
    change::{EnvironmentKey, Epoch, Position, Stored},
    store::{
        append::{Head, SEARCHED_FOR_COPY},
        record,
    },
};

const MAX_REMEMBERED: usize = 100_000;

pub struct LastRecord {
    /// Of the last message, even if that can't be read.
    pub last_sequence: u64,
    pub latest: Option<Stored>,
}

impl LastRecord {
    pub fn head(&self) -> Head {
        let greatest = self.latest.as_ref().map(|latest| latest.greatest).unwrap_or_default();
        Head { sequence: self.last_sequence, greatest }
    }
}

pub async fn read(session: &Session, subject: &str) -> Result<LastRecord, ApiError> {
    let decode = |message: &StoredMessage| {
        record::decode(&message.body, Position { epoch: session.epoch, sequence: message.sequence })
    };
    let Some(last) = session.api.message(json!({ "last_by_subj": subject })).await? else {
        return Ok(LastRecord { last_sequence: 0, latest: None });
    };
    let mut latest = decode(&last);
    if latest.is_none() {
        // JetStream can't step backwards, so walk the few kept messages from their start.
        let mut next = 1;
        while let Some(message) =
            session.api.message(json!({ "seq": next, "next_by_subj": subject })).await?
            && message.sequence < last.sequence
        {
            latest = decode(&message).or(latest);
            next = message.sequence + 1;
        }
    }
    Ok(LastRecord { last_sequence: last.sequence, latest })
}

/// Whether `latest`, or one of the last few changes before it, has this stamp.
pub async fn has_stamp(session: &Session, latest: &Stored, stamp: u64) -> Result<bool, ApiError> {
    let mut stored = latest.clone();
    for _ in 1..SEARCHED_FOR_COPY {
        if stored.stamp == stamp {
            break;
        }
        let Some(earlier) = before(session, &stored).await? else { break };
        stored = earlier;
    }
    Ok(stored.stamp == stamp)
}

/// The environment's change before this one, if it is still there.
pub async fn before(session: &Session, stored: &Stored) -> Result<Option<Stored>, ApiError> {
    if stored.previous == 0 {
        return Ok(None);
    }
    let position = Position { sequence: stored.previous, ..stored.position };
    let message = session.api.message(json!({ "seq": position.sequence })).await?;
    Ok(message.and_then(|message| record::decode(&message.body, position)))
}

/// Guesses that save a publisher a round trip. JetStream refuses a write built on a wrong one.
#[derive(Default)]
pub struct Heads(Mutex<HashMap<EnvironmentKey, (Epoch, Head)>>);

impl Heads {
    pub fn guess(&self, key: &EnvironmentKey, epoch: Epoch) -> Head {
        let known = self.0.lock().get(key).filter(|(of, _)| *of == epoch).map(|(_, head)| *head);
        known.unwrap_or_default()
    }

    pub fn remember(&self, key: &EnvironmentKey, stored: &Stored) {
        let Position { epoch, sequence } = stored.position;
        let mut heads = self.0.lock();
        if heads.len() >= MAX_REMEMBERED {
            heads.clear();
        }
        let (of, head) = heads.entry(key.clone()).or_default();
        if *of != epoch || head.sequence < sequence {
            (*of, *head) = (epoch, stored.into());
        }
    }

    pub fn forget_all(&self) {
        self.0.lock().clear();
    }
}
