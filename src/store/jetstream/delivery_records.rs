//! Each client's delivery record: which consumer it has, and which copy waits for its write.
//! No I/O, and no clock but [`DeliveryRecords::tick`].
//!
//! A consumer sends one copy at a time. That paces NATS in a burst, and the copy that is
//! owed and does not come is the only sign that a consumer has vanished.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    hash::Hash,
};

use crate::{
    change::{EnvironmentKey, Epoch, Position},
    store::events::{ClientId, DeliveryEvent},
};

/// A consumer that owes a copy for this many ticks is taken for lost.
const TIMEOUT_TICKS: u8 = 8;

/// No name is used twice: a dead server keeps its consumers' names, and never answers for them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ConsumerId {
    pub client: ClientId,
    pub attempt: u32,
}

/// `Ack` is whatever it takes to acknowledge a copy.
pub struct DeliveryRecords<Ack> {
    epoch: Epoch,
    clients: BTreeMap<ClientId, Client<Ack>>,
    wanted: BTreeSet<ClientId>,
    live: usize,
    /// Copies whose write has succeeded.
    pub ready_acks: Vec<Ack>,
    /// Consumers to delete. Those at the back may be on a dead server, and slow to fail.
    pub to_delete: VecDeque<ConsumerId>,
}

struct Client<Ack> {
    key: EnvironmentKey,
    attempt: u32,
    state: State,
    written: Position,
    /// A new consumer starts after this.
    settled: Position,
    waiting: Option<(u64, Ack)>,
    ticks_owed: u8,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Wanted,
    Creating,
    Live,
}

pub struct Creation {
    pub id: ConsumerId,
    pub key: EnvironmentKey,
    pub after_sequence: u64,
}

impl<Ack> DeliveryRecords<Ack> {
    pub fn new() -> Self {
        Self {
            epoch: Epoch::default(),
            clients: BTreeMap::new(),
            wanted: BTreeSet::new(),
            live: 0,
            ready_acks: Vec::new(),
            to_delete: VecDeque::new(),
        }
    }

    /// How many clients have a consumer, and how many have none.
    pub fn counts(&self) -> (usize, usize) {
        (self.live, self.clients.len() - self.live)
    }

    /// Gives all consumers up for gone, or for NATS to reap, and wants new ones.
    pub fn reset(&mut self, epoch: Epoch) {
        self.epoch = epoch;
        self.live = 0;
        self.ready_acks.clear();
        self.to_delete.clear();
        self.wanted = self.clients.keys().copied().collect();
        for client in self.clients.values_mut() {
            // After a restore, an earlier sequence may name a change that was never written.
            client.settled = client.written;
            client.replace_consumer();
        }
    }

    pub fn record(&mut self, entry: DeliveryEvent) {
        match entry {
            DeliveryEvent::Opened { client, key, after } => self.open(client, key, after, 0),
            DeliveryEvent::Written { client, through } => self.written(client, through),
            DeliveryEvent::Closed { client } => self.close(client),
        }
    }

    pub fn close_all(&mut self) {
        while let Some((&client, _)) = self.clients.first_key_value() {
            self.close(client);
        }
    }

    /// Returns whether the copy has to wait for its write.
    pub fn copy_arrived(&mut self, id: ConsumerId, sequence: u64, ack: Ack) -> bool {
        let Some(client) = current(&mut self.clients, id) else { return false };
        client.waiting = Some((sequence, ack));
        client.ticks_owed = 0;
        self.ready_acks.extend(client.settle(self.epoch));
        client.waiting.is_some()
    }

    /// Takes back a waiting copy that will never be written.
    pub fn withdraw_copy(&mut self, id: ConsumerId) -> Option<Ack> {
        current(&mut self.clients, id)?.waiting.take().map(|(_, ack)| ack)
    }

    pub fn next_creation(&mut self) -> Option<Creation> {
        let id = self.wanted.pop_first()?;
        let client = self.clients.get_mut(&id)?;
        client.state = State::Creating;
        Some(Creation {
            id: ConsumerId { client: id, attempt: client.attempt },
            key: client.key.clone(),
            after_sequence: client.settled.sequence_in(self.epoch),
        })
    }

    pub fn created(&mut self, id: ConsumerId) {
        match current(&mut self.clients, id) {
            Some(client) => {
                client.state = State::Live;
                self.live += 1;
            }
            None => self.to_delete.push_front(id),
        }
    }

    /// `may_exist`: the request was not answered, rather than refused.
    pub fn creation_failed(&mut self, id: ConsumerId, may_exist: bool) {
        if may_exist {
            self.to_delete.push_back(id);
        }
        if let Some(client) = current(&mut self.clients, id) {
            client.replace_consumer();
            self.wanted.insert(id.client);
        }
    }

    /// Replaces the consumers that have owed a copy for too long, and returns their number.
    pub fn tick(&mut self) -> usize {
        let live_before = self.live;
        for (&id, client) in &mut self.clients {
            let owed =
                client.written.sequence_in(self.epoch) > client.settled.sequence_in(self.epoch);
            let missing = owed && client.state == State::Live && client.waiting.is_none();
            client.ticks_owed = if missing { client.ticks_owed + 1 } else { 0 };
            if client.ticks_owed > TIMEOUT_TICKS {
                self.to_delete.push_back(ConsumerId { client: id, attempt: client.attempt });
                // The message may have been purged, and then no consumer would ever bring it.
                client.settled = client.written;
                client.replace_consumer();
                self.wanted.insert(id);
                self.live -= 1;
            }
        }
        live_before - self.live
    }

    fn written(&mut self, id: ClientId, through: Position) {
        let Some(client) = self.clients.get_mut(&id) else { return };
        // The store went back in time, and this consumer waits for a sequence that is far ahead.
        if through.epoch == self.epoch && through.sequence < client.settled.sequence_in(self.epoch)
        {
            let (key, attempt) = (client.key.clone(), client.attempt + 1);
            self.close(id);
            self.open(id, key, through, attempt);
        } else {
            client.written = through;
            self.ready_acks.extend(client.settle(self.epoch));
        }
    }

    fn open(&mut self, id: ClientId, key: EnvironmentKey, after: Position, attempt: u32) {
        let (state, written, settled) = (State::Wanted, after, after);
        let client = Client { key, attempt, state, written, settled, waiting: None, ticks_owed: 0 };
        self.clients.insert(id, client);
        self.wanted.insert(id);
    }

    fn close(&mut self, id: ClientId) {
        self.wanted.remove(&id);
        if let Some(client) = self.clients.remove(&id).filter(|client| client.state == State::Live)
        {
            self.live -= 1;
            self.to_delete.push_front(ConsumerId { client: id, attempt: client.attempt });
        }
    }
}

fn current<Ack>(
    clients: &mut BTreeMap<ClientId, Client<Ack>>,
    id: ConsumerId,
) -> Option<&mut Client<Ack>> {
    clients.get_mut(&id.client).filter(|client| client.attempt == id.attempt)
}

impl<Ack> Client<Ack> {
    /// The one place where a copy becomes an acknowledgement.
    fn settle(&mut self, epoch: Epoch) -> Option<Ack> {
        let written = self.written.sequence_in(epoch);
        let (sequence, ack) = self.waiting.take_if(|(sequence, _)| *sequence <= written)?;
        self.settled = Position { epoch, sequence };
        Some(ack)
    }

    fn replace_consumer(&mut self) {
        self.attempt += 1;
        self.state = State::Wanted;
        self.waiting = None;
        self.ticks_owed = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLIENT: ClientId = ClientId(7);

    fn at(epoch: u64, sequence: u64) -> Position {
        Position { epoch: Epoch(epoch), sequence }
    }

    fn creating_after(after: Position) -> (DeliveryRecords<&'static str>, Creation) {
        let mut records = DeliveryRecords::new();
        records.reset(Epoch(1));
        records.record(DeliveryEvent::Opened {
            client: CLIENT,
            key: EnvironmentKey::new("a").unwrap(),
            after,
        });
        let creation = records.next_creation().unwrap();
        (records, creation)
    }

    #[test]
    fn a_copy_is_acknowledged_only_after_a_write_that_covers_it() {
        let (mut records, creation) = creating_after(at(1, 4));
        assert_eq!(creation.after_sequence, 4);
        assert!(records.copy_arrived(creation.id, 6, "six"));
        records.record(DeliveryEvent::Written { client: CLIENT, through: at(1, 5) });
        records.record(DeliveryEvent::Written { client: CLIENT, through: at(2, 9) });
        assert!(records.ready_acks.is_empty());

        records.record(DeliveryEvent::Written { client: CLIENT, through: at(1, 8) });
        assert!(!records.copy_arrived(creation.id, 8, "eight"));
        assert_eq!(records.ready_acks, ["six", "eight"]);
    }

    #[test]
    fn a_consumer_that_arrives_after_its_client_left_is_deleted() {
        let (mut records, creation) = creating_after(at(1, 4));
        records.record(DeliveryEvent::Closed { client: CLIENT });
        records.created(creation.id);
        assert_eq!(records.to_delete, [creation.id]);
        assert_eq!(records.counts(), (0, 0));
    }

    #[test]
    fn only_a_consumer_that_owes_a_copy_is_taken_for_lost() {
        let (mut records, first) = creating_after(at(1, 4));
        records.created(first.id);
        assert_eq!((0..100).map(|_| records.tick()).sum::<usize>(), 0);

        records.record(DeliveryEvent::Written { client: CLIENT, through: at(1, 5) });
        assert_eq!((0..100).map(|_| records.tick()).sum::<usize>(), 1);
        let second = records.next_creation().unwrap();
        assert_ne!(second.id, first.id);
        assert_eq!(second.after_sequence, 5);
        assert_eq!(records.to_delete, [first.id]);
    }

    #[test]
    fn after_a_restore_no_sequence_counts_as_written_and_the_consumer_goes_back_too() {
        let (mut records, _) = creating_after(at(1, 4));
        records.record(DeliveryEvent::Written { client: CLIENT, through: at(1, 30) });
        records.reset(Epoch(1));
        let ahead = records.next_creation().unwrap();
        assert_eq!(ahead.after_sequence, 30);
        records.created(ahead.id);

        records.record(DeliveryEvent::Written { client: CLIENT, through: at(1, 10) });
        assert_eq!(records.next_creation().unwrap().after_sequence, 10);
        assert_eq!(records.to_delete, [ahead.id]);
    }

    #[test]
    fn in_a_new_epoch_consumers_start_from_the_beginning() {
        let (mut records, _) = creating_after(at(1, 400));
        records.reset(Epoch(2));
        assert_eq!(records.next_creation().unwrap().after_sequence, 0);
    }
}
