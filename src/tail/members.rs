//! Which nodes belong to the install, as far as this one has heard. No I/O.

use std::{collections::BTreeMap, time::Duration};

use serde::{Deserialize, Serialize};
use tokio::time::Instant;

pub const PRESENCE_EVERY: Duration = Duration::from_secs(2);
/// A node that is frozen or cut off may still hold clients, so it is named for this long.
const FORGOTTEN_AFTER: Duration = Duration::from_mins(5);
/// By then every node that can be heard has been.
const LISTENING_TIME: Duration = Duration::from_secs(3);
const MAX_NODES: usize = 4096;

/// What a node says of itself at intervals.
#[derive(Serialize, Deserialize)]
pub struct Presence {
    /// New at each start.
    pub node: String,
    /// Its host and port.
    pub name: String,
    pub uptime_seconds: f64,
}

/// The name of each node, by its id.
pub type Names = BTreeMap<String, String>;

#[derive(Default)]
pub struct Members {
    heard: BTreeMap<String, (String, Instant)>,
    /// Since when this node has heard itself without a gap, and when it last did.
    own_presence: Option<(Instant, Instant)>,
}

impl Members {
    /// Returns whether the node is new.
    pub fn hear(&mut self, presence: &Presence, is_own: bool, now: Instant) -> bool {
        if is_own {
            self.own_presence = Some((self.listening_since(now).unwrap_or(now), now));
        }
        let uptime = Duration::try_from_secs_f64(presence.uptime_seconds).unwrap_or(Duration::MAX);
        // A process that has another's host and port proves that the other has ended.
        self.heard.retain(|_, (name, heard_at)| {
            let silence = now - *heard_at;
            silence < FORGOTTEN_AFTER && !(*name == presence.name && silence > uptime)
        });
        if self.heard.len() >= MAX_NODES && !self.heard.contains_key(&presence.node) {
            return false;
        }
        self.heard.insert(presence.node.clone(), (presence.name.clone(), now)).is_none()
    }

    pub fn remove(&mut self, node: &str) {
        self.heard.remove(node);
    }

    pub fn names(&self) -> Names {
        self.heard.iter().map(|(node, (name, _))| (node.clone(), name.clone())).collect()
    }

    pub fn hears_itself(&self, now: Instant) -> bool {
        self.listening_since(now).is_some()
    }

    /// False while there may be nodes that it has not heard yet.
    pub fn has_heard_all_nodes(&self, now: Instant) -> bool {
        self.listening_since(now).is_some_and(|since| now - since >= LISTENING_TIME)
    }

    fn listening_since(&self, now: Instant) -> Option<Instant> {
        self.own_presence
            .filter(|(_, last)| now - *last < 2 * PRESENCE_EVERY)
            .map(|(since, _)| since)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_silent_node_stays_until_it_is_replaced_or_five_minutes_have_passed() {
        let (mut members, start) = (Members::default(), Instant::now());
        let mut hear = |node: &str, name: &str, uptime_seconds, at| {
            let presence = Presence { node: node.into(), name: name.into(), uptime_seconds };
            members.hear(&presence, false, start + Duration::from_secs(at));
            members.names().into_keys().collect::<String>()
        };
        hear("a", "one:8088", 5.0, 0);
        hear("b", "two:8088", 5.0, 0);
        assert_eq!(
            hear("c", "one:8088", 60.0, 10),
            "abc",
            "it ran beside a, on a host of the same name"
        );
        assert_eq!(hear("d", "two:8088", 1.0, 10), "acd");
        assert_eq!(hear("d", "two:8088", 290.0, 299), "acd");
        assert_eq!(hear("d", "two:8088", 292.0, 301), "cd");
    }
}
