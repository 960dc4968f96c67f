//! What a chaos run saw, and the promise held against it.

use std::{collections::HashMap, time::Duration};

/// The promised time from the store taking changes to every client having them.
pub const RECOVERY: Duration = Duration::from_secs(5);
/// A mirror may need this much longer to find an edit.
const POLL: Duration = Duration::from_secs(1);
/// Publishers send dozens of changes a second. If none is taken for this long, the store is away.
const OUTAGE: Duration = Duration::from_secs(1);

pub type Span = (Duration, Duration);

#[derive(Clone, Debug, Default)]
pub struct History {
    /// In the order of their answers.
    pub accepted: Vec<Accepted>,
    /// In the mirrored flag APIs. They have no id and no time.
    pub edits: Vec<Accepted>,
    pub clients: Vec<ClientHistory>,
    /// While a node was dead or frozen. A fault of NATS excuses nothing while it takes changes.
    pub node_faults: Vec<Span>,
    /// They excuse only the wait for an edit.
    pub api_faults: Vec<Span>,
    /// By node and environment: while that node polled for itself, as its log tells.
    pub polling_alone: HashMap<(usize, usize), Vec<Span>>,
    /// From a backup to its restore. The store no longer has the changes that it took then.
    pub undone: Vec<Span>,
}

#[derive(Clone, Debug)]
pub struct Accepted {
    pub environment: usize,
    pub id: String,
    /// Counts the environment's edits. The flag API has it as a value, and it names the flag.
    pub revision: u64,
    pub time: u64,
    pub at: Duration,
}

#[derive(Clone, Debug, Default)]
pub struct ClientHistory {
    pub environment: usize,
    pub heard: Vec<Heard>,
}

#[derive(Clone, Debug)]
pub struct Heard {
    /// Counts the client's connections.
    pub connection: u32,
    pub content: Content,
    /// The node that gave it, no earlier than `asked_at`.
    pub node: usize,
    pub asked_at: Duration,
    pub at: Duration,
}

#[derive(Clone, Debug)]
pub enum Content {
    Event {
        id: String,
        /// The greatest so far, in the dialects that send it.
        time: Option<u64>,
        /// The flag that it names, if it names one.
        revision: Option<u64>,
    },
    Value(u64),
}

/// All nodes share one clock here, so it orders an environment's changes, also across a restore.
fn stamp(id: &str) -> u64 {
    id.split_once('-').unwrap().0.parse().unwrap()
}

impl Heard {
    pub fn covers(&self, change: &Accepted) -> bool {
        match &self.content {
            Content::Value(revision) => *revision >= change.revision,
            // An event that names a flag says nothing of any other change.
            Content::Event { id, revision: Some(_), .. } => *id == change.id,
            Content::Event { id, time, .. } => {
                stamp(id) >= stamp(&change.id) && time.is_none_or(|time| time >= change.time)
            }
        }
    }

    fn value(&self) -> Option<u64> {
        match self.content {
            Content::Value(revision) => Some(revision),
            Content::Event { .. } => None,
        }
    }

    /// `may_differ`: one of the two came from a node that polled for itself.
    fn goes_back_from(&self, earlier: &Self, may_differ: bool) -> bool {
        match (&earlier.content, &self.content) {
            (Content::Event { time: before, .. }, Content::Event { time, .. }) => {
                self.connection == earlier.connection && time < before
            }
            (Content::Value(before), Content::Value(value)) => {
                value < before && (self.node == earlier.node || !may_differ)
            }
            _ => false,
        }
    }
}

/// The longest waits of any client for any change.
#[derive(Debug, Default, PartialEq)]
pub struct Waits {
    pub with_faults: Duration,
    /// At a stretch in which the store took changes and every node ran.
    pub unexcused: Duration,
}

impl History {
    pub fn deliveries(&self) -> usize {
        self.clients.iter().map(|client| client.heard.len()).sum()
    }

    /// An error is the first breach.
    pub fn check(&self) -> Result<Waits, String> {
        self.check_ids()?;
        let mut waits = Waits::default();
        let (for_changes, for_edits) = (self.excuses(&[]), self.excuses(&self.api_faults));
        let is_undone = |at| self.undone.iter().any(|(from, until)| (from..until).contains(&at));
        for (index, client) in self.clients.iter().enumerate() {
            let was_alone = |heard: &Heard| {
                let spans = self.polling_alone.get(&(heard.node, client.environment));
                let overlaps = |(from, until): &Span| *from <= heard.at && heard.asked_at <= *until;
                spans.is_some_and(|spans| spans.iter().any(overlaps))
            };
            let goes_back =
                |pair: &&[Heard]| pair[1].goes_back_from(&pair[0], pair.iter().any(was_alone));
            if let Some(pair) = client.heard.windows(2).find(goes_back) {
                return Err(format!("client {index} went back: {pair:?}"));
            }
            let values = client.heard.iter().filter_map(Heard::value);
            if values.clone().next_back() < values.max() {
                return Err(format!("client {index} ended on an old value"));
            }
            let mut heard = client.heard.iter().peekable();
            let changes = self.accepted.iter().filter(|change| !is_undone(&change.at));
            let all = changes
                .map(|change| (change, &for_changes, RECOVERY))
                .chain(self.edits.iter().map(|edit| (edit, &for_edits, RECOVERY + POLL)));
            for (change, excuses, allowed) in
                all.filter(|(change, ..)| change.environment == client.environment)
            {
                while heard.next_if(|event| !event.covers(change)).is_some() {}
                let cover =
                    heard.peek().ok_or_else(|| format!("client {index} missed {change:?}"))?;
                let unexcused = longest_stretch(excuses, change.at, cover.at);
                if unexcused > allowed {
                    return Err(format!(
                        "client {index} was left silent for {unexcused:?}, from {change:?} until {cover:?}"
                    ));
                }
                waits.unexcused = waits.unexcused.max(unexcused);
                waits.with_faults = waits.with_faults.max(cover.at.saturating_sub(change.at));
            }
        }
        Ok(waits)
    }

    fn check_ids(&self) -> Result<(), String> {
        let accepted = self.accepted.iter().map(|it| (&it.id, (it.environment, it.revision)));
        let heard = self.clients.iter().flat_map(|client| {
            client.heard.iter().filter_map(|heard| match &heard.content {
                Content::Event { id, revision, .. } => {
                    Some((id, (client.environment, (*revision)?)))
                }
                Content::Value(_) => None,
            })
        });
        let mut changes = HashMap::new();
        match accepted
            .chain(heard)
            .find(|(id, change)| changes.entry(*id).or_insert(*change) != change)
        {
            Some((id, _)) => Err(format!("the id {id} names two changes")),
            None => Ok(()),
        }
    }

    fn outages(&self) -> impl Iterator<Item = Span> {
        let gaps = self.accepted.windows(2).map(|pair| (pair[0].at, pair[1].at));
        gaps.filter(|(from, until)| *until > *from + OUTAGE)
    }

    /// In the order of their starts.
    fn excuses(&self, more: &[Span]) -> Vec<Span> {
        let faults = self.node_faults.iter().chain(more).copied();
        let mut excuses: Vec<_> = self.outages().chain(faults).collect();
        excuses.sort_unstable();
        excuses
    }
}

/// The longest stretch between two moments that no excuse touches.
fn longest_stretch(excuses: &[Span], from: Duration, until: Duration) -> Duration {
    let (mut since, mut longest) = (from, Duration::ZERO);
    for &(start, end) in excuses.iter().filter(|(start, end)| *end > from && *start < until) {
        longest = longest.max(start.saturating_sub(since));
        since = since.max(end);
    }
    longest.max(until.saturating_sub(since))
}

#[test]
fn the_checker_fails_on_each_kind_of_breach() {
    let at = Duration::from_secs;
    let change = |environment, revision, second| Accepted {
        environment,
        id: format!("{revision}-{environment}"),
        revision,
        time: revision,
        at: at(second),
    };
    let event =
        |time: u64| Content::Event { id: format!("{time}-0"), time: Some(time), revision: None };
    let history = |heard: &[(Content, u64)], node_faults: &[(u64, u64)]| {
        // Another environment's changes show that the store was up.
        let others = (0..30).map(|second| change(1, second, second));
        let heard = heard.iter().cloned().map(|(content, second)| Heard {
            connection: 0,
            content,
            node: second as usize % 2,
            asked_at: at(second),
            at: at(second),
        });
        History {
            accepted: [change(0, 1, 0)]
                .into_iter()
                .chain(others)
                .chain([change(0, 2, 30)])
                .collect(),
            clients: vec![ClientHistory { environment: 0, heard: heard.collect() }],
            node_faults: node_faults.iter().map(|&(start, end)| (at(start), at(end))).collect(),
            ..History::default()
        }
    };
    let breach = |history: History| history.check().unwrap_err();
    assert_eq!(history(&[(event(1), 1), (event(2), 30)], &[]).check().unwrap().unexcused, at(1));
    let waits = Waits { with_faults: at(30), unexcused: at(5) };
    assert_eq!(history(&[(event(2), 30)], &[(0, 25)]).check(), Ok(waits));
    assert!(breach(history(&[(event(2), 30)], &[(0, 24)])).contains("silent"));
    for content in [event, Content::Value] {
        let heard = [(content(1), 1), (content(2), 30), (content(1), 31)];
        assert!(breach(history(&heard, &[])).contains("went back"));
        assert!(breach(history(&heard[..1], &[])).contains("missed"));
    }
    let values = [(1, 1), (2, 30), (1, 31)].map(|(value, second)| (Content::Value(value), second));
    let mut mirrored = history(&values, &[]);
    mirrored.polling_alone.insert((0, 0), vec![(at(20), at(29))]);
    assert!(breach(mirrored.clone()).contains("went back"));
    mirrored.polling_alone.insert((0, 0), vec![(at(29), at(30))]);
    mirrored.edits.push(change(0, 3, 31));
    assert!(breach(mirrored.clone()).contains("ended on an old value"));
    mirrored.clients[0].heard.pop();
    assert!(breach(mirrored).contains("missed"));
    let named =
        |revision| Content::Event { id: "2-0".into(), time: None, revision: Some(revision) };
    assert!(breach(history(&[(named(2), 30)], &[(0, 30)])).contains("missed"));
    assert!(breach(history(&[(named(7), 30)], &[])).contains("names two changes"));
}
