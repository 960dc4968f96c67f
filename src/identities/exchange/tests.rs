use super::*;
use crate::{
    change::EnvironmentKey,
    identities::{memory::IdentityId, record::Record},
};

const STEP: Duration = Duration::from_millis(10);

/// Nodes on a bus that loses this share of its deliveries.
struct Network {
    nodes: Vec<(Exchange, Memory)>,
    now: Instant,
    loss: f64,
    rng: fastrand::Rng,
    entries_sent: usize,
}

impl Network {
    fn new(seed: u64, loss: f64) -> Self {
        let rng = fastrand::Rng::with_seed(seed);
        Self { nodes: Vec::new(), now: Instant::now(), loss, rng, entries_sent: 0 }
    }

    fn start_node(&mut self) {
        let exchange = Exchange::new(self.rng.u64(..).to_string(), self.now);
        self.nodes.push((exchange, Memory::new(1 << 20, true)));
    }

    fn log_in(&mut self, user: usize) {
        let (environment, mut record) = (EnvironmentKey::new("e").unwrap(), Record::default());
        record.read(Time::default(), Default::default(), [].into_iter());
        let id = IdentityId { environment, identifier: user.to_string().into() };
        let node = self.rng.usize(..self.nodes.len());
        assert!(self.nodes[node].1.learn(&id, &mut record, Time::default()).is_ok());
    }

    fn run(&mut self, steps: usize) {
        for _ in 0..steps {
            self.now += STEP;
            let mut messages = Vec::new();
            for (exchange, memory) in &mut self.nodes {
                exchange.forget_silent_peers(self.now);
                messages.extend(exchange.next_message(memory, 2000, &[], self.now));
            }
            for message in messages {
                self.entries_sent += message.entries.len();
                for (exchange, memory) in
                    self.nodes.iter_mut().filter(|_| self.rng.f64() >= self.loss)
                {
                    exchange.receive(message.clone(), memory, self.now, Time::default());
                }
            }
        }
    }

    fn remembered(&self) -> Vec<usize> {
        self.nodes.iter().map(|(_, memory)| memory.counts()[0]).collect()
    }
}

#[test]
fn every_node_ends_with_every_identity_whatever_is_lost() {
    for seed in 0..20 {
        let mut network = Network::new(seed, 0.3);
        for user in 0..150 {
            if user % 50 == 0 {
                network.start_node();
            }
            network.loss = if (60..90).contains(&user) { 1.0 } else { 0.3 };
            network.log_in(user);
            network.run(20);
        }
        network.loss = 0.0;
        network.run(300);
        assert_eq!(network.remembered(), [150; 3], "seed {seed}");
    }
}

#[test]
fn a_node_that_is_loaded_has_everything_and_got_it_once() {
    let mut network = Network::new(1, 0.0);
    (0..3).for_each(|_| network.start_node());
    (0..100).for_each(|user| network.log_in(user));
    network.run(200);
    for _ in 0..6 {
        network.nodes.remove(0);
        network.start_node();
        network.entries_sent = 0;
        while !network.nodes[2].0.is_loaded(network.now) {
            network.run(1);
        }
        assert_eq!((network.remembered(), network.entries_sent), (vec![100; 3], 100));
    }
}

#[test]
fn a_load_goes_on_from_another_node_when_its_source_dies() {
    let mut network = Network::new(1, 0.0);
    (0..2).for_each(|_| network.start_node());
    (0..100).for_each(|user| network.log_in(user));
    network.run(200);
    network.start_node();
    network.run(5);
    assert!(network.nodes[2].0.load == Load::From(network.nodes[0].0.node.clone()));
    network.nodes.remove(0);
    network.run(600);
    assert_eq!(network.remembered(), [100; 2]);
}
