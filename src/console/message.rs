//! What nodes send each other on the tail's subject. A node ignores a kind that it does not know.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{event::Eval, overview::Report};
use crate::hub::Reach;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Message {
    Events {
        node: String,
        events: Vec<Arc<Eval>>,
    },
    Report(Report),
    /// A sign of life, at intervals.
    Presence {
        node: String,
    },
    Question(Question),
    Answer(Answer),
}

#[derive(Serialize, Deserialize)]
pub struct Question {
    pub number: u64,
    /// Environment keys, each with ids of its changes, newest first.
    pub changes: Vec<(String, Vec<String>)>,
    pub wants_clients: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Answer {
    pub number: u64,
    pub node: String,
    pub name: String,
    /// One for each id of the question.
    pub reaches: Vec<Reach>,
    /// By environment key.
    pub clients: Vec<(String, usize)>,
}
