//! Asks every node of the install about its clients, and sums up the answers.

use std::{cmp::Reverse, collections::BTreeMap, sync::Arc, time::Duration};

use tokio::{
    sync::{broadcast, mpsc},
    time::{Instant, timeout_at},
};

use super::{
    message::{Answer, Question},
    total_reach::{Nodes, TotalReach},
};
use crate::{
    change::{ChangeId, EnvironmentKey},
    cluster::{Member, Membership},
    hub::{ChangeIds, Hub, Reach},
};

const ANSWER_TIMEOUT: Duration = Duration::from_secs(1);
/// Those with the most clients. It keeps an answer under the 1 MB that NATS takes.
const MAX_ENVIRONMENTS_IN_ANSWER: usize = 1000;
const MAX_ANSWERS_WAITING: usize = 1024;

pub struct Survey {
    pub(super) own: Member,
    pub membership: Arc<Membership>,
    hub: Hub,
    /// `None` with the embedded store, where there is no other node.
    outbox: Option<mpsc::Sender<Question>>,
    pub(super) answers: broadcast::Sender<Arc<Answer>>,
}

impl Survey {
    pub(super) fn new(
        own: Member,
        membership: Arc<Membership>,
        hub: Hub,
        outbox: Option<mpsc::Sender<Question>>,
    ) -> Self {
        Self { own, membership, hub, outbox, answers: broadcast::Sender::new(MAX_ANSWERS_WAITING) }
    }

    /// One for each id, in their order.
    pub async fn reach(&self, changes: &[ChangeIds]) -> Vec<TotalReach> {
        let (answers, nodes) = self.ask(changes, false).await;
        let sum = |place| {
            let clients: Reach = answers.iter().map(|answer| answer.reaches[place]).sum();
            let done = nodes.silent.is_empty() && !clients.is_anyone_waiting();
            TotalReach { done, clients, nodes: nodes.clone() }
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

    pub(super) fn is_shared(&self) -> bool {
        self.outbox.is_some()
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
        let Member { id: node, name } = self.own.clone();
        Answer { number: question.number, node, name, reaches, clients }
    }

    async fn ask(&self, changes: &[ChangeIds], wants_clients: bool) -> (Vec<Arc<Answer>>, Nodes) {
        let as_text = |(key, ids): &ChangeIds| {
            (key.as_str().to_owned(), ids.iter().map(ChangeId::to_string).collect())
        };
        let (number, changes) = (fastrand::u64(..), changes.iter().map(as_text).collect());
        let (answers, mut silent) = self.gather(Question { number, changes, wants_clients }).await;
        let mut answered: Vec<_> = answers.iter().map(|answer| answer.name.clone()).collect();
        answered.sort_unstable();
        silent.sort_unstable();
        (answers, Nodes { answered, silent })
    }

    /// Returns the answers, and the names of the nodes that gave none. This node's own answer comes
    /// through NATS too. So one that is cut off is silent, and does not take itself for the whole install.
    async fn gather(&self, question: Question) -> (Vec<Arc<Answer>>, Vec<String>) {
        let (number, ids) = (question.number, count_ids(&question.changes));
        let fits = |answer: &Arc<Answer>| answer.number == number && answer.reaches.len() == ids;
        let own_silence = || (Vec::new(), vec![self.own.name.clone()]);
        let Some(outbox) = &self.outbox else {
            let answer = Some(Arc::new(self.answer(&question).await)).filter(fits);
            return answer.map_or_else(own_silence, |answer| (vec![answer], Vec::new()));
        };
        let Ok(mut silent) = self.membership.read_and_correct().await else { return own_silence() };
        silent.insert(self.own.id.clone(), self.own.name.clone());

        let (mut heard, mut answers) = (self.answers.subscribe(), BTreeMap::new());
        let deadline = Instant::now() + ANSWER_TIMEOUT;
        outbox.try_send(question).ok();
        while !silent.is_empty()
            && let Ok(answer) = timeout_at(deadline, heard.recv()).await
        {
            if let Some(answer) = answer.ok().filter(fits) {
                silent.remove(&answer.node);
                answers.insert(answer.node.clone(), answer);
            }
        }
        (answers.into_values().collect(), silent.into_values().collect())
    }
}

fn count_ids<Key, Id>(changes: &[(Key, Vec<Id>)]) -> usize {
    changes.iter().map(|(_, ids)| ids.len()).sum()
}
