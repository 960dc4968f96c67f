//! The task on the tail's subject. It says that this node is there, and answers questions. While
//! anyone watches, it also sends the node's evaluations, and a report each second.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::{
    sync::mpsc,
    time::{Instant, MissedTickBehavior, interval},
};

use super::{
    event::Eval,
    message::{Message, Question},
    overview::{OverviewReporter, Report},
    survey::Survey,
    tail::Tail,
    total_reach::TotalReach,
};
use crate::{
    change::{ChangeId, EnvironmentKey, Stored},
    cluster::PRESENCE_EVERY,
    store::Bus,
    telemetry::METRICS,
};

/// Often enough that a node which has just started knows of a viewer within a second.
const REPORT_EVERY: Duration = Duration::from_millis(750);
const FORGOTTEN_AFTER: Duration = Duration::from_secs(3);
/// Keeps a message well under the 1 MB that NATS takes.
const EVENTS_PER_MESSAGE: usize = 100;

pub struct Peers {
    tail: Arc<Tail>,
    survey: Arc<Survey>,
    bus: Bus,
    reporter: OverviewReporter,
    reports: BTreeMap<String, (Instant, Report)>,
    /// Of the changes that the console shows, by id.
    reaches: HashMap<ChangeId, TotalReach>,
}

impl Peers {
    pub fn new(tail: Arc<Tail>, survey: Arc<Survey>, bus: Bus, reporter: OverviewReporter) -> Self {
        let (reports, reaches) = Default::default();
        Self { tail, survey, bus, reporter, reports, reaches }
    }

    pub async fn run(
        mut self,
        mut batches: mpsc::Receiver<Vec<Arc<Eval>>>,
        mut questions: mpsc::Receiver<Question>,
    ) -> Result<(), String> {
        let [mut ticks, mut presences] = [REPORT_EVERY, PRESENCE_EVERY].map(interval);
        for timer in [&mut ticks, &mut presences] {
            timer.set_missed_tick_behavior(MissedTickBehavior::Delay);
        }
        let (survey, mut asking) = (Arc::clone(&self.survey), FuturesUnordered::new());
        loop {
            tokio::select! {
                () = self.tail.viewers_changed.notified() => drop(self.report().await),
                _ = ticks.tick() => {
                    self.count_viewers();
                    let changes = if self.tail.viewers() > 0 { self.report().await } else { Vec::new() };
                    if self.tail.overview.receiver_count() == 0 {
                        self.reaches = HashMap::new();
                    } else if asking.is_empty() {
                        asking.push(reach_of(changes, &survey));
                    }
                }
                _ = presences.tick(), if survey.is_shared() => {
                    self.send(&Message::Presence { node: survey.own.id.clone() });
                }
                Some(reaches) = asking.next() => self.reaches = reaches,
                message = self.bus.receive() => self.on_message(&message).await,
                Some(events) = batches.recv() => self.send_events(&events),
                Some(question) = questions.recv() => drop(self.send(&Message::Question(question))),
            }
        }
    }

    /// Returns the changes that the console shows.
    async fn report(&mut self) -> Vec<(EnvironmentKey, Stored)> {
        let viewers = self.tail.viewers_here.load(Relaxed);
        let (own, changes) = self.reporter.report(viewers).await;
        if self.tail.overview.receiver_count() > 0 {
            let shown = (changes.iter()).map(|(key, stored)| {
                self.reporter.change(key, stored, self.reaches.get(&stored.id()))
            });
            let others = self.reports.values().map(|(_, report)| report);
            self.tail.overview.send_replace(own.overview(others, shown.collect()).into());
        }
        self.send(&Message::Report(own));
        changes
    }

    fn send_events(&self, events: &[Arc<Eval>]) {
        for events in events.chunks(EVENTS_PER_MESSAGE) {
            if !self
                .send(&Message::Events { node: self.survey.own.id.clone(), events: events.into() })
            {
                METRICS.tail_dropped.inc_by(events.len() as u64);
            }
        }
    }

    fn send(&self, message: &Message) -> bool {
        self.bus.sender().send(|| serde_json::to_vec(message).unwrap_or_default())
    }

    /// A node hears its own messages too.
    async fn on_message(&mut self, message: &[u8]) {
        let Ok(message) = serde_json::from_slice(message) else { return };
        let (survey, own) = (&self.survey, &self.survey.own.id);
        match message {
            Message::Events { node, events } if node != *own => self.tail.show(&events),
            Message::Report(report) if report.node != *own => {
                self.reports.insert(report.node.clone(), (Instant::now(), report));
                self.count_viewers();
            }
            Message::Events { .. } | Message::Report(_) => {}
            Message::Presence { node } => survey.membership.hear(&node),
            Message::Question(question) => {
                self.send(&Message::Answer(survey.answer(&question).await));
            }
            Message::Answer(answer) => drop(survey.answers.send(Arc::new(answer))),
        }
    }

    fn count_viewers(&mut self) {
        self.reports.retain(|_, (heard_at, _)| heard_at.elapsed() < FORGOTTEN_AFTER);
        let viewers = self.reports.values().map(|(_, report)| usize::from(report.viewers)).sum();
        self.tail.viewers_elsewhere.store(viewers, Relaxed);
    }
}

async fn reach_of(
    changes: Vec<(EnvironmentKey, Stored)>,
    survey: &Survey,
) -> HashMap<ChangeId, TotalReach> {
    let mut by_key = BTreeMap::<EnvironmentKey, Vec<ChangeId>>::new();
    for (key, stored) in changes.into_iter().rev() {
        by_key.entry(key).or_default().push(stored.id());
    }
    let changes = Vec::from_iter(by_key);
    let reaches = survey.reach(&changes).await;
    changes.into_iter().flat_map(|(_, ids)| ids).zip(reaches).collect()
}
