//! Who belongs in the store's list of nodes, as this node sees it. No I/O.
//!
//! A node lists itself, and takes itself out when it stops. One that was killed can't, so the others
//! do, once they have listened to its silence for long enough.

use std::{collections::HashMap, time::Duration};

use tokio::time::Instant;

use crate::store::NodeList;

pub const PRESENCE_EVERY: Duration = Duration::from_secs(2);
/// A gap this long between a node's signs of life means that it, or the listener, is away.
const LONGEST_GAP: Duration = Duration::from_secs(4);
/// A node that is cut off from NATS has ended its streams well before this.
const REMOVED_AFTER: Duration = Duration::from_mins(5);
const MAX_NODES: usize = 4096;

/// How a node is known to the others.
#[derive(Clone)]
pub struct Member {
    /// New at each start.
    pub id: String,
    /// Its host and port.
    pub name: String,
}

pub struct Members {
    own: Member,
    is_leaving: bool,
    /// As the store last had it.
    last_list: NodeList,
    /// Of the listed nodes, by id.
    silences: HashMap<String, Silence>,
    /// Since when this node has heard itself without a gap, and when it last did.
    listening: Option<(Instant, Instant)>,
}

struct Silence {
    since: Instant,
    was_ever_heard: bool,
}

impl Members {
    pub fn new(own: Member) -> Self {
        Self {
            own,
            is_leaving: false,
            last_list: NodeList::new(),
            silences: HashMap::new(),
            listening: None,
        }
    }

    pub fn hear(&mut self, id: &str, now: Instant) {
        if id == self.own.id {
            self.listening = Some((self.listening_since(now).unwrap_or(now), now));
        } else if let Some(silence) = self.silences.get_mut(id) {
            *silence = Silence { since: now, was_ever_heard: true };
        }
    }

    pub fn leave(&mut self) {
        self.is_leaving = true;
    }

    pub fn correct(&mut self, list: &mut NodeList, now: Instant) {
        // The store has lost the list, or its last edits. A frozen node can't list itself again.
        if self.last_list.contains_key(&self.own.id) && !list.contains_key(&self.own.id) {
            list.extend(self.last_list.clone());
        }
        let listening_since = self.listening_since(now).unwrap_or(now);
        list.retain(|id, name| {
            let first = Silence { since: now, was_ever_heard: false };
            let Silence { since, was_ever_heard } =
                self.silences.entry(id.clone()).or_insert(first);
            // This process has that one's host and port, which proves that it has ended.
            let is_replaced = *name == self.own.name && !*was_ever_heard;
            let limit = if is_replaced { LONGEST_GAP } else { REMOVED_AFTER };
            *id != self.own.id && now - listening_since.max(*since) < limit
        });
        if !self.is_leaving && list.len() < MAX_NODES {
            list.insert(self.own.id.clone(), self.own.name.clone());
        }
    }

    pub fn note_stored(&mut self, list: &NodeList) {
        self.silences.retain(|id, _| list.contains_key(id));
        self.last_list.clone_from(list);
    }

    fn listening_since(&self, now: Instant) -> Option<Instant> {
        self.listening.filter(|(_, last)| now - *last < LONGEST_GAP).map(|(since, _)| since)
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use super::*;

    /// Node `a` on host `one`, beside `b` on the same host and `c` on another.
    struct Install(Members, NodeList, Instant);

    impl Install {
        fn new() -> Self {
            let members = Members::new(Member { id: "a".into(), name: "one".into() });
            let list = [("b", "one"), ("c", "two")].map(|(id, name)| (id.into(), name.into()));
            Self(members, list.into(), Instant::now())
        }

        /// The listed ids, after `heard` were heard in each of these seconds.
        fn after(&mut self, seconds: Range<u64>, heard: &[&str]) -> String {
            for now in seconds.map(|second| self.2 + Duration::from_secs(second)) {
                heard.iter().for_each(|id| self.0.hear(id, now));
                self.0.correct(&mut self.1, now);
                self.0.note_stored(&self.1);
            }
            self.1.keys().cloned().collect()
        }
    }

    #[test]
    fn a_silent_node_stays_until_it_is_replaced_or_five_minutes_have_passed() {
        let mut install = Install::new();
        assert_eq!(install.after(0..4, &["a"]), "abc");
        assert_eq!(install.after(4..300, &["a"]), "ac");
        assert_eq!(install.after(300..301, &["a"]), "a");
        install.0.leave();
        assert_eq!(install.after(301..302, &["a"]), "");
    }

    #[test]
    fn a_node_that_ran_beside_this_one_is_not_replaced_by_it() {
        let mut install = Install::new();
        assert_eq!(install.after(0..400, &["a", "b", "c"]), "abc");
        assert_eq!(install.after(400..699, &["a"]), "abc");
    }

    #[test]
    fn a_lost_list_is_put_back_with_its_silent_nodes() {
        let mut install = Install::new();
        assert_eq!(install.after(0..10, &["a", "b"]), "abc");
        install.1.clear();
        assert_eq!(install.after(10..300, &["a", "b"]), "abc");
        assert_eq!(install.after(300..301, &["a", "b"]), "ab");
        install.1.insert("c".into(), "two".into());
        assert_eq!(
            install.after(301..601, &["a", "b"]),
            "abc",
            "it came back, and has its time anew"
        );
    }

    #[test]
    fn silence_counts_only_while_the_node_hears_itself() {
        let mut install = Install::new();
        assert_eq!(install.after(0..400, &[]), "abc");
        assert_eq!(install.after(400..600, &["a", "b"]), "abc");
        assert_eq!(install.after(1000..1300, &["a", "b"]), "abc", "it was frozen in between");
        assert_eq!(install.after(1300..1301, &["a", "b"]), "ab");
    }
}
