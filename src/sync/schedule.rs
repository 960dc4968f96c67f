//! When to ask the flag API.

use std::time::Duration;

use tokio::{
    sync::watch,
    time::{Instant, sleep_until},
};

use crate::{change::Time, hub::Version};

/// The hub tells a new client of the latest change. A fetch before that would be made twice.
const FIRST_CUE_PATIENCE: Duration = Duration::from_millis(250);
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(4);
/// How long a cache before the flag API is given to catch up with a change.
const CATCHING_UP: Duration = Duration::from_mins(2);

/// What an environment's clients need.
#[derive(Clone, Copy, Default)]
pub struct Demand {
    pub clients: usize,
    pub version: Version,
    pub greatest: Time,
}

pub struct Schedule {
    refresh: Duration,
    due: Instant,
    tried: Version,
    failures: u32,
    /// The version of the last fetch that worked, and the time in its document.
    last: Option<(Version, Option<Time>)>,
    /// While the document is older than the change: until when to go on, and the next pause.
    catching_up: Option<(Instant, Duration)>,
}

pub fn pause_after(failures: u32) -> Duration {
    (FIRST_PAUSE * 2_u32.pow(failures.clamp(1, 8) - 1)).min(LONGEST_PAUSE_AFTER_FAILURE)
}

impl Schedule {
    pub fn new(refresh: Duration) -> Self {
        let due = Instant::now() + FIRST_CUE_PATIENCE;
        Self { refresh, due, tried: 0, failures: 0, last: None, catching_up: None }
    }

    pub async fn wait(&mut self, demand: &mut watch::Receiver<Demand>) -> Demand {
        loop {
            let wanted = *demand.borrow_and_update();
            if wanted.clients == 0 {
                demand.changed().await.ok();
                self.due = self.due.max(Instant::now() + FIRST_CUE_PATIENCE);
            } else if wanted.version > self.tried || Instant::now() >= self.due {
                self.tried = wanted.version;
                return wanted;
            } else {
                tokio::select! {
                    _ = demand.changed() => {}
                    () = sleep_until(self.due) => {}
                }
            }
        }
    }

    pub fn failed(&mut self) {
        self.failures += 1;
        self.due = Instant::now() + pause_after(self.failures);
    }

    pub fn fetched(&mut self, wanted: Demand, updated_at: Option<Time>) {
        let now = Instant::now();
        let earlier = self.last.replace((wanted.version, updated_at));
        // A document that went back in time came from a cache, too.
        if earlier.is_none_or(|(version, time)| version != wanted.version || updated_at < time) {
            self.catching_up = Some((now + CATCHING_UP, FIRST_PAUSE));
        }
        let is_stale = updated_at.is_some_and(|time| time < wanted.greatest);
        let catching_up = self.catching_up.filter(|(until, _)| is_stale && now < *until);
        let pause = catching_up.map(|(until, pause)| pause.min(until - now));
        self.catching_up = catching_up.map(|(until, pause)| (until, (pause * 2).min(CATCHING_UP)));
        self.failures = 0;
        self.due = now + pause.unwrap_or(self.refresh).min(self.refresh);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_stale_document_is_fetched_again_at_doubling_pauses_for_two_minutes() {
        let greatest = Time::from_micros(2);
        let (_demand, mut wanted) = watch::channel(Demand { clients: 1, version: 1, greatest });
        let (mut schedule, start) = (Schedule::new(Duration::from_secs(1000)), Instant::now());
        let mut seconds = Vec::new();
        for _ in 0..10 {
            let wanted = schedule.wait(&mut wanted).await;
            seconds.push(start.elapsed().as_secs());
            schedule.fetched(wanted, Some(Time::from_micros(1)));
        }
        assert_eq!(seconds, [0, 1, 3, 7, 15, 31, 63, 120, 1120, 2120]);
    }
}
