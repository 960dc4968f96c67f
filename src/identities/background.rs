//! Sends the traits that Flagsmith has not got, and checks the answers that were not sure.

use std::{collections::HashSet, sync::Arc, time::Duration};

use futures_util::{StreamExt, future::join_all, stream::FuturesUnordered};
use tokio::time::{interval, sleep, timeout};

use super::{
    ask::{Outcome, Question},
    caller::SdkCaller,
    evaluation::evaluate,
    memory::IdentityId,
    state::Identities,
    unsure::UnsureAnswer,
};
use crate::{
    change::{EnvironmentKey, Time},
    flag_system::{
        UpstreamKind::Flagsmith,
        flagsmith::{IdentityRequest, KeyKind},
    },
    mirror::{Incident, Mirror},
    support::stop::StopSignal,
    telemetry::METRICS,
    upstream::Priority,
};

const LOOK_EVERY: Duration = Duration::from_millis(250);
const BATCH: usize = 32;
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);
/// With the rest of a shutdown, it fits in the 10 s that the chart allows after the drain.
const LAST_SENDING_TIMEOUT: Duration = Duration::from_secs(3);

/// An environment has at most one of each running.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Job {
    SendTraits,
    CheckRound,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Verdict {
    Right,
    Wrong,
    /// The client has refetched for an edit since, or Flagsmith refuses the request.
    Moot,
    Failed,
}

/// Returns after a stop, once it has tried to send what is left.
pub async fn run(identities: &Identities, stop: &StopSignal) {
    stop.unless_requested(run_jobs(identities)).await;
    identities.memory.lock().send_all_now();
    let environments = identities.environments_with_due_traits();
    let mirrors = environments.iter().filter_map(|key| Some((key, identities.mirror_of(key)?)));
    let sending = mirrors.map(async |(key, mirror)| identities.send_traits(key, &mirror).await);
    timeout(LAST_SENDING_TIMEOUT, join_all(sending.collect::<Vec<_>>())).await.ok();
    let [.., left] = identities.memory.lock().counts();
    if left > 0 {
        tracing::warn!(
            identities = left,
            "stopping with traits that Flagsmith has not got; only a node that runs on can send them"
        );
    }
}

async fn run_jobs(identities: &Identities) {
    let (mut running, mut jobs, mut ticks) =
        (HashSet::new(), FuturesUnordered::new(), interval(LOOK_EVERY));
    loop {
        tokio::select! {
            Some(ended) = jobs.next() => drop(running.remove(&ended)),
            _ = ticks.tick() => {
                identities.drop_overdue_traits();
                identities.update_gauges();
                let wanted = identities.wanted_jobs().into_iter().filter(|it| running.insert(it.clone()));
                jobs.extend(wanted.map(|job| identities.run_job(job)));
            }
        }
    }
}

impl Identities {
    fn mirror_of(&self, environment: &EnvironmentKey) -> Option<Arc<Mirror>> {
        self.mirrors.of(Flagsmith, environment.as_str())
    }

    fn environments_with_due_traits(&self) -> HashSet<EnvironmentKey> {
        self.memory.lock().due(Time::now()).map(|id| id.environment.clone()).collect()
    }

    fn wanted_jobs(&self) -> Vec<(EnvironmentKey, Job)> {
        let sending =
            self.environments_with_due_traits().into_iter().map(|it| (it, Job::SendTraits));
        sending
            .chain(self.unsure.lock().environments().map(|it| (it.clone(), Job::CheckRound)))
            .collect()
    }

    async fn run_job(&self, (environment, job): (EnvironmentKey, Job)) -> (EnvironmentKey, Job) {
        match (job, self.mirror_of(&environment)) {
            (Job::SendTraits, Some(mirror)) => self.send_traits(&environment, &mirror).await,
            (Job::CheckRound, Some(mirror)) => self.check_round(&environment, &mirror).await,
            (Job::SendTraits, None) => {}
            (Job::CheckRound, None) => self.unsure.lock().forget(&environment),
        }
        (environment, job)
    }

    fn drop_overdue_traits(&self) {
        let dropped = self.memory.lock().drop_overdue(Time::now());
        for (environment, count) in dropped {
            self.mirror_of(&environment).inspect(|it| it.report(Incident::DroppedTrait, count));
        }
    }

    fn update_gauges(&self) {
        let (metrics, counts) = (&METRICS.identities, self.memory.lock().counts());
        let gauges = [&metrics.remembered, &metrics.bytes, &metrics.with_unsent_traits];
        gauges.into_iter().zip(counts).for_each(|(gauge, count)| gauge.set(count as i64));
        metrics.checks_waiting.set(self.unsure.lock().total() as i64);
    }

    /// Until none is due, or Flagsmith fails.
    async fn send_traits(&self, environment: &EnvironmentKey, mirror: &Arc<Mirror>) {
        for size in batch_sizes() {
            let due = self.memory.lock().take_due(environment, Time::now(), size);
            if due.is_empty() {
                return;
            }
            if !join_all(due.iter().map(|id| self.send_traits_of(id, mirror))).await.contains(&true)
            {
                return sleep(PAUSE_AFTER_FAILURE).await;
            }
        }
    }

    /// Returns false if Flagsmith failed.
    async fn send_traits_of(&self, id: &IdentityId, mirror: &Arc<Mirror>) -> bool {
        let document = mirror.document();
        let Some(snapshot) = document.as_ref().and_then(|it| it.flagsmith()) else { return false };
        for key in [KeyKind::Server, KeyKind::Client] {
            let count =
                || self.recall(Some(id)).unsent().filter(|(_, it)| it.key == key).count() as u64;
            if count() == 0 {
                continue;
            }
            // They wait until they expire, or the setting is changed back.
            if !snapshot.engine.stores_traits_of(key) {
                self.memory.lock().send_later(id, Time::now());
                continue;
            }
            let Ok(turn) = mirror.forwarder().turn(Priority::Background).await else {
                return false;
            };
            // Another request or node may have sent them meanwhile.
            let count @ 1.. = count() else { continue };
            let request = IdentityRequest::without_traits(Arc::clone(&id.identifier));
            let question = Question::own(SdkCaller { mirror: Arc::clone(mirror), key }, request);
            match self.ask(turn, Question { is_for_unsent: true, ..question }).await {
                Outcome::Answered(_) => METRICS.identities.traits_sent.inc_by(count),
                Outcome::Refused(_) => mirror.report(Incident::DroppedTrait, count),
                Outcome::Failed => return false,
            }
        }
        true
    }

    async fn check_round(&self, environment: &EnvironmentKey, mirror: &Arc<Mirror>) {
        let mut verdicts = self.check_waiting(environment, mirror, true).await;
        // Also if the guesses that are left fail, which may be for reasons of their own.
        if verdicts.iter().all(|verdict| *verdict == Verdict::Failed) {
            verdicts.extend(self.check_waiting(environment, mirror, false).await);
        }
        let is_up = !mirror.forwarder().is_down() && mirror.is_checked();
        // Under one lock, so that the other nodes are told of the one or the other.
        {
            let mut unsure = self.unsure.lock();
            if unsure.end_round(environment, is_up) || verdicts.contains(&Verdict::Wrong) {
                mirror.note_wrong_answer();
            }
        }
        if verdicts.contains(&Verdict::Failed) {
            sleep(PAUSE_AFTER_FAILURE).await;
        }
    }

    /// Checks as many as wait now, so that the refetch which may follow finds them all remembered. It
    /// ends early if a whole batch fails, or a new guess should go first.
    async fn check_waiting(
        &self,
        environment: &EnvironmentKey,
        mirror: &Arc<Mirror>,
        of_guesses: bool,
    ) -> HashSet<Verdict> {
        let count = |of_guesses| self.unsure.lock().count(environment, of_guesses);
        let (mut left, guesses, mut seen) = (count(of_guesses), count(true), HashSet::new());
        for size in batch_sizes() {
            let batch = self.unsure.lock().take(environment, of_guesses, left.min(size));
            let verdicts = join_all(batch.iter().map(|answer| self.check(answer, mirror))).await;
            let left_before = left;
            for (answer, verdict) in batch.into_iter().zip(verdicts) {
                match verdict {
                    Verdict::Right => METRICS.identities.checks_right.inc(),
                    Verdict::Wrong => METRICS.identities.checks_wrong.inc(),
                    Verdict::Moot => {}
                    Verdict::Failed => self.unsure.lock().add(environment, answer, of_guesses),
                }
                left -= usize::from(verdict != Verdict::Failed);
                seen.insert(verdict);
            }
            if left == left_before || (!of_guesses && count(true) > guesses) {
                break;
            }
        }
        seen
    }

    async fn check(&self, unsure: &UnsureAnswer, mirror: &Arc<Mirror>) -> Verdict {
        let UnsureAnswer { request, key, fingerprint, digest } = unsure;
        let document = mirror.document().filter(|it| it.fingerprint == *fingerprint);
        let Some(snapshot) = document.as_ref().and_then(|it| it.flagsmith()) else {
            return Verdict::Moot;
        };
        let caller = SdkCaller { mirror: Arc::clone(mirror), key: *key };
        let record = self.recall(caller.identity_of(request).as_ref());
        let mut evaluation = evaluate(snapshot, request, *key, &record, Time::now());
        if !evaluation.is_sure {
            let Ok(turn) = mirror.forwarder().turn(Priority::Background).await else {
                return Verdict::Failed;
            };
            let look_up = Question::own(caller, request.as_look_up(&snapshot.engine, *key));
            evaluation = match self.ask(turn, look_up).await {
                Outcome::Answered(fresh) if fresh.fingerprint == *fingerprint => {
                    evaluate(snapshot, request, *key, &fresh.record, fresh.sent_at)
                }
                Outcome::Answered(_) | Outcome::Refused(_) => return Verdict::Moot,
                Outcome::Failed => return Verdict::Failed,
            };
        }
        if evaluation.is_sure && evaluation.flags.digest() == *digest {
            Verdict::Right
        } else {
            Verdict::Wrong
        }
    }
}

/// The first has one request, so a Flagsmith that is down gets no more.
fn batch_sizes() -> impl Iterator<Item = usize> {
    std::iter::once(1).chain(std::iter::repeat(BATCH))
}
