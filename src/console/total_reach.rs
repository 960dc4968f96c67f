//! A change and its reach, as the admin routes, the console and `publish --wait` see them.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::{change::Stored, hub::Reach};

/// The reach of one change in the whole install.
#[derive(Serialize, Deserialize)]
pub struct TotalReach {
    /// Every node answered, and nobody is waiting.
    pub done: bool,
    #[serde(flatten)]
    pub clients: Reach,
    #[serde(flatten)]
    pub nodes: Nodes,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Nodes {
    #[serde(rename = "nodes_answered")]
    pub answered: Vec<String>,
    /// Their clients are in no count.
    #[serde(rename = "nodes_silent")]
    pub silent: Vec<String>,
}

pub fn describe_change(stored: &Stored, reach: Option<&TotalReach>) -> Value {
    let details = &stored.change.details;
    json!({
        "id": stored.id().to_string(),
        "updated_at": stored.change.updated_at.iso().to_string(),
        "accepted_at": stored.change.accepted_at.iso().to_string(),
        "flag": details.flag_key.as_ref().or(details.flag_id.as_ref()),
        "action": details.action(),
        "repeat": stored.change.is_repeat,
        "reach": reach,
    })
}
