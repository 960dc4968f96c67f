//! Each client's delivery record: which consumer it has, and which of its copies may be acknowledged.
//! No I/O, and no clock but [`DeliveryRecords::tick`].
//!
//! A client is written first, and its copy is pulled and acknowledged afterwards. Until then its
//! consumer shows the change as pending. An idle consumer is pulled from too, or NATS would reap it.

#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    hash::Hash,
};

use crate::{
    change::{EnvironmentKey, Epoch, Position},
    store::events::{ClientId, DeliveryEvent},
};

/// A consumer that has not answered a pull for this many ticks is taken for lost.
const TIMEOUT_TICKS: u8 = 8;
/// An idle consumer is pulled from after this many ticks, and up to `KEEP_ALIVE_SPREAD` more.
const KEEP_ALIVE_TICKS: u8 = 18;
const KEEP_ALIVE_SPREAD: u64 = 10;

/// No name is used twice: a dead server keeps its consumers' names, and never answers for them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ConsumerId {
    pub client: ClientId,
    pub attempt: u32,
}

/// `Ack` is whatever it takes to acknowledge a copy, and with it all earlier ones.
pub struct DeliveryRecords<Ack> {
    epoch: Epoch,
    clients: BTreeMap<ClientId, Client<Ack>>,
    to_create: BTreeSet<ClientId>,
    to_pull: VecDeque<ClientId>,
    /// How many clients have a consumer, and how many of those have a pull in flight.
    live: usize,
    pulling: usize,
    /// Copies whose write has succeeded.
    pub ready_acks: Vec<Ack>,
    /// Consumers to delete. Those at the back may be on a dead server, and slow to fail.
    pub to_delete: VecDeque<ConsumerId>,
    /// How many consumers were found to be gone, since this was last taken.
    pub lost: usize,
}

struct Client<Ack> {
    key: EnvironmentKey,
    attempt: u32,
    state: ConsumerState,
    written: Position,
    /// The last copy that came. A new consumer starts after it.
    pulled: Position,
    unacknowledged: Option<(u64, Ack)>,
    /// Pulls since the last write.
    tries: u8,
}

#[derive(Clone, Copy, PartialEq)]
enum ConsumerState {
    Wanted,
    Creating,
    Idle { ticks_left: u8 },
    Queued,
    Pulling { copies_left: u8, ticks: u8 },
}

pub struct Creation {
    pub id: ConsumerId,
    pub key: EnvironmentKey,
    pub after_sequence: u64,
}

#[derive(Debug, PartialEq)]
pub struct Pull {
    pub id: ConsumerId,
    pub batch: u8,
}

impl<Ack> DeliveryRecords<Ack> {
    pub fn new() -> Self {
        Self {
            epoch: Epoch::default(),
            clients: BTreeMap::new(),
            to_create: BTreeSet::new(),
            to_pull: VecDeque::new(),
            live: 0,
            pulling: 0,
            ready_acks: Vec::new(),
            to_delete: VecDeque::new(),
            lost: 0,
        }
    }

    /// How many clients have a consumer, and how many have none.
    pub fn counts(&self) -> (usize, usize) {
        (self.live, self.clients.len() - self.live)
    }

    pub fn pulls_in_flight(&self) -> usize {
        self.pulling
    }

    pub fn has_pulls_due(&self) -> bool {
        !self.to_pull.is_empty()
    }

    /// On a new connection. Consumers outlive the old one, so each is pulled from to learn whether it
    /// is still there. None outlives its stream.
    pub fn begin_session(&mut self, epoch: Epoch) {
        let is_same_stream = std::mem::replace(&mut self.epoch, epoch) == epoch;
        self.ready_acks.clear();
        self.to_delete.retain(|_| is_same_stream);
        self.to_pull.clear();
        for id in self.ids() {
            let client = &self.clients[&id.client];
            let is_up_to_date = client.state.has_consumer() && client.sequences_to_pull(epoch) == 0;
            match client.state {
                ConsumerState::Wanted => {}
                _ if !is_same_stream => self.replace_consumer(id),
                _ if is_up_to_date => self.set_state(id.client, ConsumerState::Queued),
                _ => {
                    self.to_delete.push_back(id);
                    self.replace_consumer(id);
                }
            }
        }
        // After a restore, a sequence up to the last written one may name a change that never was. So
        // no consumer may stand before it.
        for client in
            self.clients.values_mut().filter(|client| client.state == ConsumerState::Wanted)
        {
            client.pulled = client.written;
        }
    }

    pub fn record(&mut self, event: DeliveryEvent) {
        match event {
            DeliveryEvent::Opened { client, key, after } => self.open(client, key, after, 0),
            DeliveryEvent::Written { client, through } => self.written(client, through),
            DeliveryEvent::Closed { client } => self.close(client),
        }
    }

    pub fn close_all(&mut self) {
        self.ids().into_iter().for_each(|id| self.close(id.client));
    }

    pub fn next_creation(&mut self) -> Option<Creation> {
        let id = self.to_create.pop_first()?;
        self.set_state(id, ConsumerState::Creating);
        let client = self.clients.get(&id)?;
        Some(Creation {
            id: ConsumerId { client: id, attempt: client.attempt },
            key: client.key.clone(),
            after_sequence: client.pulled.sequence_in(self.epoch),
        })
    }

    pub fn created(&mut self, id: ConsumerId) {
        match self.current(id) {
            Some(_) => self.plan_pull(id.client, true),
            None => self.to_delete.push_front(id),
        }
    }

    /// `may_exist`: the request was not answered, rather than refused.
    pub fn creation_failed(&mut self, id: ConsumerId, may_exist: bool) {
        if may_exist {
            self.to_delete.push_back(id);
        }
        self.replace_consumer(id);
    }

    /// It asks for as many copies as the client can have been written since the last.
    pub fn next_pull(&mut self, max_batch: u8) -> Option<Pull> {
        loop {
            let id = self.to_pull.pop_front()?;
            let Some(client) =
                self.clients.get_mut(&id).filter(|it| it.state == ConsumerState::Queued)
            else {
                continue;
            };
            client.tries = client.tries.saturating_add(1);
            let batch = client.sequences_to_pull(self.epoch).clamp(1, max_batch.into()) as u8;
            let pull = Pull { id: ConsumerId { client: id, attempt: client.attempt }, batch };
            self.set_state(id, ConsumerState::Pulling { copies_left: batch, ticks: 0 });
            return Some(pull);
        }
    }

    pub fn copy_arrived(&mut self, id: ConsumerId, sequence: u64, ack: Ack) {
        let epoch = self.epoch;
        let Some(client) = self.current(id) else { return };
        // The ack of an unwritten copy must wait, so it can't stand for the written ones before it.
        let earlier = (sequence > client.written.sequence_in(epoch)).then(|| client.settle(epoch));
        if client.unacknowledged.as_ref().is_none_or(|(held, _)| *held <= sequence) {
            client.unacknowledged = Some((sequence, ack));
        }
        // An earlier copy comes again if its ack was lost. Those after it must then be pulled again too.
        let pulled = client.pulled.sequence_in(epoch);
        if sequence > pulled || pulled <= client.written.sequence_in(epoch) {
            client.pulled = Position { epoch, sequence };
        }
        let is_last = match &mut client.state {
            ConsumerState::Pulling { copies_left, .. } => {
                *copies_left -= 1;
                *copies_left == 0
            }
            _ => false,
        };
        self.ready_acks.extend(earlier.flatten());
        if is_last {
            self.plan_pull(id.client, true);
        }
    }

    /// The consumer has no more copies for now.
    pub fn pull_ended(&mut self, id: ConsumerId) {
        if let Some(client) =
            self.current(id).filter(|it| matches!(it.state, ConsumerState::Pulling { .. }))
        {
            let was_written_meanwhile = client.tries == 0;
            self.plan_pull(id.client, was_written_meanwhile);
        }
    }

    pub fn consumer_gone(&mut self, id: ConsumerId) {
        if let Some(client) = self.current(id) {
            client.pulled = client.written;
            self.lost += 1;
            self.replace_consumer(id);
        }
    }

    /// Deletes the newest client's consumer. That client waits for another, as a new one does.
    pub fn give_up_consumer(&mut self) {
        let mut holders = self.clients.iter_mut().filter(|(_, client)| client.state.has_consumer());
        if let Some((&client, holder)) = holders.next_back() {
            let id = ConsumerId { client, attempt: holder.attempt };
            holder.pulled = holder.written;
            self.to_delete.push_front(id);
            self.replace_consumer(id);
        }
    }

    pub fn tick(&mut self) {
        let (mut due, mut silent) = (Vec::new(), Vec::new());
        for (&id, client) in &mut self.clients {
            match &mut client.state {
                ConsumerState::Idle { ticks_left: 0 } => due.push(id),
                ConsumerState::Idle { ticks_left } => *ticks_left -= 1,
                ConsumerState::Pulling { ticks: TIMEOUT_TICKS, .. } => {
                    silent.push(ConsumerId { client: id, attempt: client.attempt })
                }
                ConsumerState::Pulling { ticks, .. } => *ticks += 1,
                _ => {}
            }
        }
        due.into_iter().for_each(|id| self.set_state(id, ConsumerState::Queued));
        self.to_delete.extend(&silent);
        silent.into_iter().for_each(|id| self.consumer_gone(id));
    }

    fn written(&mut self, id: ClientId, through: Position) {
        let Some(client) = self.clients.get_mut(&id) else { return };
        // The store went back in time, and this consumer waits for a sequence that is far ahead.
        if through.epoch == self.epoch && through.sequence < client.written.sequence_in(self.epoch)
        {
            let (key, attempt) = (client.key.clone(), client.attempt + 1);
            self.close(id);
            return self.open(id, key, through, attempt);
        }
        (client.written, client.tries) = (through, 0);
        if matches!(client.state, ConsumerState::Idle { .. }) {
            match client.sequences_to_pull(self.epoch) {
                // The next keep-alive stays due as it was.
                0 => self.ready_acks.extend(client.settle(self.epoch)),
                _ => self.plan_pull(id, true),
            }
        }
    }

    /// Acknowledges what may be, and decides when to pull next. A written copy that did not come may
    /// be late, on a replica, or purged. So it is asked for less and less often.
    fn plan_pull(&mut self, id: ClientId, may_pull_now: bool) {
        let Some(client) = self.clients.get_mut(&id) else { return };
        self.ready_acks.extend(client.settle(self.epoch));
        let keep_alive = KEEP_ALIVE_TICKS + (id.0 % KEEP_ALIVE_SPREAD) as u8;
        let state = match client.sequences_to_pull(self.epoch) {
            0 => ConsumerState::Idle { ticks_left: keep_alive },
            _ if may_pull_now => ConsumerState::Queued,
            _ => ConsumerState::Idle { ticks_left: (client.tries - 1).min(keep_alive) },
        };
        self.set_state(id, state);
    }

    fn replace_consumer(&mut self, id: ConsumerId) {
        if let Some(client) = self.current(id) {
            (client.attempt, client.unacknowledged) = (client.attempt + 1, None);
            self.set_state(id.client, ConsumerState::Wanted);
        }
    }

    /// Keeps the queues and the counts in step with it.
    fn set_state(&mut self, id: ClientId, state: ConsumerState) {
        let Some(client) = self.clients.get_mut(&id) else { return };
        let old = std::mem::replace(&mut client.state, state);
        let is_pulling = |state| usize::from(matches!(state, ConsumerState::Pulling { .. }));
        self.pulling = self.pulling + is_pulling(state) - is_pulling(old);
        self.live = self.live + usize::from(state.has_consumer()) - usize::from(old.has_consumer());
        match state {
            ConsumerState::Wanted => drop(self.to_create.insert(id)),
            ConsumerState::Queued => self.to_pull.push_back(id),
            _ => {}
        }
    }

    fn open(&mut self, id: ClientId, key: EnvironmentKey, after: Position, attempt: u32) {
        let (state, written, pulled) = (ConsumerState::Wanted, after, after);
        let client =
            Client { key, attempt, state, written, pulled, unacknowledged: None, tries: 0 };
        self.clients.insert(id, client);
        self.to_create.insert(id);
    }

    fn close(&mut self, id: ClientId) {
        if let Some(client) = self.clients.get(&id).filter(|client| client.state.has_consumer()) {
            self.to_delete.push_front(ConsumerId { client: id, attempt: client.attempt });
            self.set_state(id, ConsumerState::Wanted);
        }
        self.to_create.remove(&id);
        self.clients.remove(&id);
    }

    fn current(&mut self, id: ConsumerId) -> Option<&mut Client<Ack>> {
        self.clients.get_mut(&id.client).filter(|client| client.attempt == id.attempt)
    }

    fn ids(&self) -> Vec<ConsumerId> {
        self.clients
            .iter()
            .map(|(id, it)| ConsumerId { client: *id, attempt: it.attempt })
            .collect()
    }
}

impl ConsumerState {
    fn has_consumer(self) -> bool {
        !matches!(self, Self::Wanted | Self::Creating)
    }
}

impl<Ack> Client<Ack> {
    /// The one place where a copy becomes an acknowledgement.
    fn settle(&mut self, epoch: Epoch) -> Option<Ack> {
        let written = self.written.sequence_in(epoch);
        self.unacknowledged.take_if(|(sequence, _)| *sequence <= written).map(|(_, ack)| ack)
    }

    /// Other environments' changes are among them.
    fn sequences_to_pull(&self, epoch: Epoch) -> u64 {
        self.written.sequence_in(epoch).saturating_sub(self.pulled.sequence_in(epoch))
    }
}
