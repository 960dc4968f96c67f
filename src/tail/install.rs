//! Asks every node of the install about its clients, and sums up the answers.

use std::{cmp::Reverse, collections::BTreeMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::{
    sync::{Notify, broadcast, mpsc},
    time::{Instant, timeout, timeout_at},
};

use super::{
    members::{Members, Names, Presence},
    message::{Answer, Message, Question},
};
use crate::{
    change::{ChangeId, EnvironmentKey},
    hub::{ChangeIds, Hub, Reach},
};

const ANSWER_TIMEOUT: Duration = Duration::from_secs(1);
const LEAVING_TIMEOUT: Duration = Duration::from_millis(300);
/// Those with the most clients. It keeps an answer under the 1 MB that NATS takes.
const MAX_ENVIRONMENTS_IN_ANSWER: usize = 1000;
const MAX_ANSWERS_WAITING: usize = 1024;

pub struct Install {
    pub(super) node: String,
    name: String,
    started_at: Instant,
    hub: Hub,
    /// `None` with the embedded store, where there is no other node.
    outbox: Option<mpsc::Sender<Message>>,
    pub(super) members: Mutex<Members>,
    pub(super) answers: broadcast::Sender<Arc<Answer>>,
    /// This node has heard itself say that it leaves.
    pub(super) has_left: Notify,
}

/// The reach of one change in the whole install.
#[derive(Serialize, Deserialize)]
pub struct InstallReach {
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

impl Install {
    pub(super) fn new(port: u16, hub: Hub, outbox: Option<mpsc::Sender<Message>>) -> Self {
        let node = format!("{:08x}", fastrand::u32(..));
        let host = (std::env::var("HOSTNAME").ok())
            .or_else(|| std::fs::read_to_string("/proc/sys/kernel/hostname").ok());
        let name = match host {
            Some(host) if port > 0 => format!("{}:{port}", host.trim()),
            _ => node.clone(),
        };
        Self {
            node,
            name,
            started_at: Instant::now(),
            hub,
            outbox,
            members: Mutex::default(),
            answers: broadcast::Sender::new(MAX_ANSWERS_WAITING),
            has_left: Notify::new(),
        }
    }

    /// One for each id, in their order.
    pub async fn reach(&self, changes: &[ChangeIds]) -> Vec<InstallReach> {
        let (answers, nodes) = self.ask(changes, false).await;
        let sum = |place| {
            let clients: Reach = answers.iter().map(|answer| answer.reaches[place]).sum();
            let done = nodes.silent.is_empty() && !clients.is_anyone_waiting();
            InstallReach { done, clients, nodes: nodes.clone() }
        };
        (0..count_ids(changes)).map(sum).collect()
    }

    pub async fn clients(&self) -> (BTreeMap<EnvironmentKey, usize>, Nodes) {
        let (answers, nodes) = self.ask(&[], true).await;
        let mut sums = BTreeMap::<_, usize>::new();
        for (key, clients) in answers.iter().flat_map(|answer| &answer.clients) {
            if let Ok(key) = EnvironmentKey::new(key) {
                let sum = sums.entry(key).or_default();
                *sum = sum.saturating_add(*clients);
            }
        }
        (sums, nodes)
    }

    /// Tells the others not to expect answers from this node. Call it after the last stream.
    pub async fn leave(&self) {
        if let Some(outbox) = &self.outbox
            && outbox.try_send(Message::Leaving { node: self.node.clone() }).is_ok()
        {
            timeout(LEAVING_TIMEOUT, self.has_left.notified()).await.ok();
        }
    }

    pub(super) fn is_shared(&self) -> bool {
        self.outbox.is_some()
    }

    pub(super) fn presence(&self) -> Presence {
        let uptime_seconds = self.started_at.elapsed().as_secs_f64();
        Presence { node: self.node.clone(), name: self.name.clone(), uptime_seconds }
    }

    pub(super) async fn answer(&self, question: &Question) -> Answer {
        let changes = question.changes.iter().filter_map(|(key, ids)| {
            let ids = ids.iter().filter_map(|id| ChangeId::parse(id));
            Some((EnvironmentKey::new(key).ok()?, ids.collect()))
        });
        let reaches = self.hub.reach(changes.collect()).await;
        let mut clients =
            if question.wants_clients { self.hub.report().await.clients } else { Vec::new() };
        clients.sort_unstable_by_key(|(_, clients)| Reverse(*clients));
        let clients = clients.into_iter().take(MAX_ENVIRONMENTS_IN_ANSWER);
        let clients = clients.map(|(key, count)| (key.as_str().to_owned(), count)).collect();
        let (number, node) = (question.number, self.node.clone());
        Answer { number, node, members: self.members(), reaches, clients }
    }

    fn members(&self) -> Names {
        let mut members = self.members.lock().names();
        members.insert(self.node.clone(), self.name.clone());
        members
    }

    /// This node's own answer comes through NATS too. So one that is cut off names itself as silent,
    /// and does not take itself for the whole install.
    async fn ask(&self, changes: &[ChangeIds], wants_clients: bool) -> (Vec<Arc<Answer>>, Nodes) {
        let as_text = |(key, ids): &ChangeIds| {
            (key.as_str().to_owned(), ids.iter().map(ChangeId::to_string).collect())
        };
        let number = fastrand::u64(..);
        let question =
            Question { number, changes: changes.iter().map(as_text).collect(), wants_clients };
        let (mut members, mut answers) = (self.members(), BTreeMap::new());
        let answers_every_id = |answer: &Answer| answer.reaches.len() == count_ids(changes);
        if let Some(outbox) = &self.outbox {
            let (mut heard, now) = (self.answers.subscribe(), Instant::now());
            let knows_all = self.members.lock().has_heard_all_nodes(now);
            outbox.try_send(Message::Question(question)).ok();
            while !(knows_all && members.keys().all(|node| answers.contains_key(node)))
                && let Ok(answer) = timeout_at(now + ANSWER_TIMEOUT, heard.recv()).await
            {
                if let Some(answer) =
                    answer.ok().filter(|it| it.number == number && answers_every_id(it))
                {
                    members.extend(answer.members.clone());
                    answers.insert(answer.node.clone(), answer);
                }
            }
        } else {
            let answer = Some(self.answer(&question).await).filter(answers_every_id);
            answers.extend(answer.map(|answer| (self.node.clone(), Arc::new(answer))));
        }
        let mut nodes = Nodes::default();
        for (node, name) in members {
            if answers.contains_key(&node) { &mut nodes.answered } else { &mut nodes.silent }
                .push(name);
        }
        nodes.answered.sort_unstable();
        nodes.silent.sort_unstable();
        (answers.into_values().collect(), nodes)
    }
}

fn count_ids(changes: &[ChangeIds]) -> usize {
    changes.iter().map(|(_, ids)| ids.len()).sum()
}
