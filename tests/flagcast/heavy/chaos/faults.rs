//! What can go wrong in a chaos run.

use std::time::Duration;

use fastrand::Rng;
use serde_json::Value;
use tokio::time::sleep;

use super::{PUBLISHED, Run};
use crate::{
    heavy::history::Span,
    support::{Nats, Node, TIMEOUT},
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    KillServer,
    /// Costs the cluster its quorum.
    KillTwoServers,
    FreezeServer,
    IsolateServer,
    RestoreServers,
    FreezeNode,
    KillNode,
    StopNode,
    FailFlagApi,
    /// It serves a replaced document, as a cache or a replica does.
    LagFlagApi,
}

impl Fault {
    const ALL: [Self; 10] = [
        Self::KillServer,
        Self::KillTwoServers,
        Self::FreezeServer,
        Self::IsolateServer,
        Self::RestoreServers,
        Self::FreezeNode,
        Self::KillNode,
        Self::StopNode,
        Self::FailFlagApi,
        Self::LagFlagApi,
    ];

    pub fn chosen() -> Vec<Self> {
        let Ok(names) = std::env::var("CHAOS_FAULTS") else { return Self::ALL.into() };
        let named = |name| Self::ALL.into_iter().find(|fault| format!("{fault:?}") == name);
        names
            .split(',')
            .map(|name| named(name).expect("CHAOS_FAULTS names no such fault"))
            .collect()
    }
}

pub struct Cluster {
    pub nats: Nats,
    pub nodes: Vec<Node>,
    /// What the log calls the two mirrors.
    pub mirror_ids: [Value; 2],
    /// From the logs of the processes that have ended.
    pub ended_spans: Vec<((usize, usize), Span)>,
}

impl Cluster {
    /// Returns when it is over.
    pub async fn inject(&mut self, fault: Fault, run: &Run, rng: &mut Rng) {
        let (victim, span) = (rng.usize(..3), Duration::from_millis(rng.u64(200..12_000)));
        let (start, nats) = (run.started.elapsed(), &mut self.nats);
        println!("{start:.1?}: {fault:?} {victim} for {span:.1?}");
        match fault {
            Fault::KillServer => restart(nats, &[victim], span).await,
            Fault::KillTwoServers => restart(nats, &[victim, (victim + 1) % 3], span).await,
            Fault::FreezeServer => {
                nats.servers[victim].process().freeze().await;
                sleep(span).await;
                nats.servers[victim].process().signal(libc::SIGCONT);
            }
            Fault::IsolateServer => {
                nats.isolate(victim);
                sleep(span).await;
                nats.rejoin(victim);
            }
            Fault::RestoreServers => self.restore(run, span / 2).await,
            Fault::FreezeNode | Fault::KillNode | Fault::StopNode => {
                self.fail_node(fault, victim, span / 2, run).await;
                run.history.lock().node_faults.push((start, run.started.elapsed()));
            }
            Fault::FailFlagApi => run.mirrored[victim % 2].fail(run, span, rng).await,
            Fault::LagFlagApi => run.mirrored[victim % 2].lag(run, span / 2).await,
        }
    }

    /// Adds to the history when each node has polled for itself so far.
    pub fn read_logs(&self, run: &Run) {
        let mut spans = self.ended_spans.clone();
        spans.extend((0..self.nodes.len()).flat_map(|node| self.spans_alone(node, run)));
        let polling_alone = &mut run.history.lock().polling_alone;
        polling_alone.clear();
        spans.into_iter().for_each(|(of, span)| polling_alone.entry(of).or_default().push(span));
    }

    fn spans_alone(&self, node: usize, run: &Run) -> Vec<((usize, usize), Span)> {
        let (log, now) = (self.nodes[node].process.log(), run.started.elapsed());
        let started = jiff::Timestamp::now() - now;
        let (mut since, mut spans) = ([None; 2], Vec::new());
        for line in log.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok()) {
            let Some(api) = self.mirror_ids.iter().position(|id| line["mirror"] == *id) else {
                continue;
            };
            let time: jiff::Timestamp = line["timestamp"].as_str().unwrap().parse().unwrap();
            let at = time.duration_since(started).try_into().unwrap_or_default();
            let message = line["message"].as_str().unwrap();
            if message.contains("this node polls for itself") {
                since[api].get_or_insert(at);
            } else if message.contains("shared through the store again") {
                spans.extend(since[api].take().map(|from| (api, (from, at))));
            }
        }
        spans.extend((0..2).filter_map(|api| Some((api, (since[api]?, now)))));
        spans.into_iter().map(|(api, span)| ((node, PUBLISHED + api), span)).collect()
    }

    /// The store takes changes for `span`, and then loses them.
    async fn restore(&mut self, run: &Run, span: Duration) {
        self.nats.servers.iter_mut().for_each(|server| server.kill());
        for server in &mut self.nats.servers {
            server.back_up();
            server.start().await;
        }
        let backed_up_at = run.started.elapsed();
        self.nodes[0].publish_with_retry("other", 1).await;
        sleep(span).await;
        self.nats.servers.iter_mut().for_each(|server| server.kill());
        for server in &mut self.nats.servers {
            server.restore("jetstream");
        }
        // The last answers are on their way to the publishers.
        sleep(Duration::from_millis(200)).await;
        run.history.lock().undone.push((backed_up_at, run.started.elapsed()));
        restart(&mut self.nats, &[0, 1, 2], Duration::ZERO).await;
    }

    async fn fail_node(&mut self, fault: Fault, victim: usize, span: Duration, run: &Run) {
        let node = &mut self.nodes[victim];
        if fault == Fault::FreezeNode {
            node.process.freeze().await;
            sleep(span).await;
            return node.process.signal(libc::SIGCONT);
        }
        node.process.signal(if fault == Fault::KillNode { libc::SIGKILL } else { libc::SIGTERM });
        node.process.exit_code(TIMEOUT).await;
        self.ended_spans.extend(self.spans_alone(victim, run));
        sleep(span / 2).await;
        self.nodes[victim] = self.nodes[victim].setup.clone().launch().await;
    }
}

async fn restart(nats: &mut Nats, victims: &[usize], span: Duration) {
    victims.iter().for_each(|victim| nats.servers[*victim].kill());
    sleep(span).await;
    for victim in victims {
        nats.servers[*victim].start().await;
    }
}
