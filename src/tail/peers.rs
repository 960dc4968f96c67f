//! What nodes tell each other while anyone watches: their evaluations, and a report each second.

use std::{
    collections::BTreeMap,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use serde::{Deserialize, Serialize};
use tokio::{
    sync::mpsc,
    time::{Instant, MissedTickBehavior, interval},
};

use super::{
    event::Eval,
    feed::Tail,
    overview::{OverviewReporter, Report},
};
use crate::{store::Bus, telemetry::METRICS};

/// Often enough that a node which has just started knows of a viewer within a second.
const REPORT_EVERY: Duration = Duration::from_millis(750);
const FORGOTTEN_AFTER: Duration = Duration::from_secs(3);
/// Keeps a message well under the 1 MB that NATS takes.
const EVENTS_PER_MESSAGE: usize = 100;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Message {
    Events { node: String, events: Vec<Arc<Eval>> },
    Report(Report),
}

struct Peers {
    tail: Arc<Tail>,
    bus: Bus,
    reporter: OverviewReporter,
    reports: BTreeMap<String, (Instant, Report)>,
}

pub async fn run(
    tail: Arc<Tail>,
    bus: Bus,
    mut batches: mpsc::Receiver<Vec<Arc<Eval>>>,
    reporter: OverviewReporter,
) -> Result<(), String> {
    let mut peers = Peers { tail, bus, reporter, reports: BTreeMap::new() };
    let mut ticks = interval(REPORT_EVERY);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            () = peers.tail.viewers_changed.notified() => peers.report().await,
            _ = ticks.tick() => {
                peers.count_viewers();
                if peers.tail.viewers() > 0 {
                    peers.report().await;
                }
            }
            message = peers.bus.receive() => peers.on_message(&message),
            Some(events) = batches.recv() => peers.send_events(&events),
        }
    }
}

impl Peers {
    async fn report(&mut self) {
        let (own, changes) = self.reporter.report(self.tail.viewers_here.load(Relaxed)).await;
        if self.tail.overview.receiver_count() > 0 {
            let others = self.reports.values().map(|(_, report)| report);
            self.tail.overview.send_replace(own.overview(others, changes).into());
        }
        self.send(&Message::Report(own));
    }

    fn send_events(&self, events: &[Arc<Eval>]) {
        for events in events.chunks(EVENTS_PER_MESSAGE) {
            if !self
                .send(&Message::Events { node: self.reporter.node.clone(), events: events.into() })
            {
                METRICS.tail_dropped.inc_by(events.len() as u64);
            }
        }
    }

    fn send(&self, message: &Message) -> bool {
        self.bus.send(|| serde_json::to_vec(message).unwrap_or_default())
    }

    /// A node hears its own messages too.
    fn on_message(&mut self, message: &[u8]) {
        match serde_json::from_slice(message) {
            Ok(Message::Events { node, events }) if node != self.reporter.node => {
                self.tail.show(&events)
            }
            Ok(Message::Report(report)) if report.node != self.reporter.node => {
                self.reports.insert(report.node.clone(), (Instant::now(), report));
                self.count_viewers();
            }
            _ => {}
        }
    }

    fn count_viewers(&mut self) {
        self.reports.retain(|_, (heard_at, _)| heard_at.elapsed() < FORGOTTEN_AFTER);
        let viewers = self.reports.values().map(|(_, report)| usize::from(report.viewers)).sum();
        self.tail.viewers_elsewhere.store(viewers, Relaxed);
    }
}
