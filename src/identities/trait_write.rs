//! The last value that a request gave to one trait, and whether Flagsmith has it. No I/O.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{change::Time, flag_system::flagsmith::KeyKind};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TraitWrite {
    /// Null deletes the trait.
    pub value: Value,
    pub made: Time,
    /// It is sent with a key of this kind.
    pub key: KeyKind,
    /// When the last request began that Flagsmith took it from.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sent: Option<Time>,
    /// When the last request with it ended. One that failed may have been stored all the same.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ended: Option<Time>,
    /// The same, for any older value of the trait.
    #[serde(skip_serializing_if = "Option::is_none")]
    older_ended: Option<Time>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_dropped: bool,
}

impl TraitWrite {
    pub fn new(value: Value, made: Time, key: KeyKind) -> Self {
        Self { value, made, key, sent: None, ended: None, older_ended: None, is_dropped: false }
    }

    /// Also if an older value may have overtaken it, so that it must be sent again.
    pub fn is_unsent(&self) -> bool {
        !self.is_dropped && (self.sent.is_none() || self.sent < self.older_ended)
    }

    /// Whether it counts over the traits that Flagsmith gave to a request from `read_at`.
    pub fn overrides(&self, read_at: Option<Time>) -> bool {
        self.is_unsent() || (!self.is_dropped && self.ended > read_at && self.sent != read_at)
    }

    pub fn last_time(&self) -> Time {
        self.ended.max(self.older_ended).unwrap_or_default().max(self.made)
    }

    pub fn merge(&mut self, mut older: Self) {
        let is_same = (self.made, self.key, &self.value) == (older.made, older.key, &older.value);
        // Two nodes may pick the same time, and must still agree on the winner.
        let rank = |write: &Self| (write.made, write.key, write.value.to_string());
        if !is_same && rank(&older) > rank(self) {
            std::mem::swap(self, &mut older);
        }
        self.older_ended = self.older_ended.max(older.older_ended);
        if is_same {
            self.sent = self.sent.max(older.sent);
            self.ended = self.ended.max(older.ended);
            self.is_dropped |= older.is_dropped;
        } else if self.value != older.value {
            self.older_ended = self.older_ended.max(older.ended);
        }
    }
}
