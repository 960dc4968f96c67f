//! Asks the flag API for the document again and again, and sooner after a hint.

use std::{sync::Arc, time::Duration};

use tokio::{
    sync::mpsc,
    task::JoinSet,
    time::{Instant, sleep, sleep_until},
};

use super::{fetcher::Cause, handle::Mirror, recheck::Recheck, state::Fetched};
use crate::{change::Time, telemetry::METRICS};

/// The pause is at least this many times as long as a fetch, so that a slow API is not kept busy.
const PAUSE_PER_FETCH: u32 = 4;
const LONGEST_PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(3);
/// However many hints come.
const LEAST_PAUSE: Duration = Duration::from_millis(100);
/// However many requests wait for a fetch.
const PAUSE_WHILE_AWAITED: Duration = Duration::from_secs(1);

/// Dropping it stops the polling, and discards a fetch that is under way.
pub struct Poller {
    fetched: mpsc::Receiver<Fetched>,
    task: JoinSet<()>,
}

impl Poller {
    pub fn start(mirror: &Arc<Mirror>, after: Duration) -> Self {
        let ((sender, fetched), mut task) = (mpsc::channel(1), JoinSet::new());
        task.spawn(poll(Arc::clone(mirror), after, sender));
        Self { fetched, task }
    }

    pub async fn next(&mut self) -> Fetched {
        if let Some(fetched) = self.fetched.recv().await {
            return fetched;
        }
        // A mirror without a poller would look well, and never change.
        panic!("the poller ended: {:?}", self.task.join_next().await);
    }
}

pub fn pause_after_failure(mirror: &Mirror) -> Duration {
    mirror.upstream.poll.min(LONGEST_PAUSE_AFTER_FAILURE)
}

async fn poll(mirror: Arc<Mirror>, after: Duration, results: mpsc::Sender<Fetched>) {
    let (mut hints, mut recheck) = (mirror.hints.subscribe(), Recheck::default());
    let (mut awaited, mut took_before) = (mirror.fetch_awaited.subscribe(), Duration::ZERO);
    sleep(after).await;
    loop {
        awaited.mark_unchanged();
        let fetched = fetch(&mirror).await;
        // One slow answer does not make a slow API.
        let took = mirror.fetcher.last_duration();
        let took = took.min(std::mem::replace(&mut took_before, took));
        let pause = match &fetched.outcome {
            Ok(document) => {
                recheck.fetched(Some(document.fingerprint), document.updated_at);
                let poll = mirror.upstream.poll;
                recheck.pause().map_or(poll, |pause| pause.min(poll)).max(took * PAUSE_PER_FETCH)
            }
            Err(_) => pause_after_failure(&mirror),
        };
        let due = Instant::now() + pause;
        let due_if_awaited = Instant::now() + PAUSE_WHILE_AWAITED.max(took * PAUSE_PER_FETCH);
        if results.send(fetched).await.is_err() {
            return;
        }
        sleep(LEAST_PAUSE.max(took).min(pause)).await;
        tokio::select! {
            biased;
            Ok(()) = hints.changed() => recheck.announce(*hints.borrow_and_update()),
            () = sleep_until(due) => {}
            _ = async { tokio::join!(awaited.changed(), sleep_until(due_if_awaited)) } => {}
        }
    }
}

async fn fetch(mirror: &Mirror) -> Fetched {
    let (began_at, began) = (Time::now(), Instant::now());
    let outcome = mirror.fetcher.fetch().await.and_then(|document| {
        match document.is_of(mirror.environment()) {
            true => Ok(document),
            false => Err(Cause::Nonsense.with(
                "its document is another environment's; name the table after the client-side key \
                 of the server key's environment",
            )),
        }
    });
    if outcome.is_ok() { &METRICS.mirror_fetches_ok } else { &METRICS.mirror_fetches_failed }.inc();
    Fetched { began_at, began, outcome }
}
