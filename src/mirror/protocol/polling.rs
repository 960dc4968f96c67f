//! Which keys to fetch with now, within each flag API's budget, and what a fetch's result does.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use tokio::time::Instant;

use super::{
    context::Context,
    ids::KeyDigest,
    key::{Key, Queue},
    messages::{Action, Fetch},
    node::Protocol,
    replica::Replica,
    timings::{PAUSE_BEFORE_HINT, PAUSE_WHILE_AWAITED, SPARE_KEY_POLL},
};
use crate::{
    flag_system::Document,
    upstream::{Cause, Fault, Verdict},
};

/// The pause is at least this many times as long as a fetch, so that a slow API is not kept busy.
const PAUSE_PER_FETCH: u32 = 4;

/// In the order in which they go.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct DueFetch {
    can_wait: bool,
    since: Instant,
    digest: KeyDigest,
    queue: Queue,
    is_spare: bool,
}

impl Queue {
    /// For each flag API.
    fn max_in_flight(self) -> usize {
        match self {
            Self::InUse => 3,
            Self::Unproven => 2,
            Self::Idle => 1,
        }
    }
}

impl Protocol {
    pub(super) fn start_fetches(&mut self) {
        let mut in_flight = BTreeMap::<(u64, Queue), usize>::new();
        for key in self.keys.values() {
            key.fetching.inspect(|it| *in_flight.entry((key.settings.api, *it)).or_default() += 1);
        }
        for DueFetch { digest, queue, is_spare, .. } in self.due_fetches() {
            let (cx, Some(key)) = (&mut self.cx, self.keys.get_mut(&digest)) else { continue };
            let Some(replica) = self.replicas.get_mut(&key.mirror) else { continue };
            let count = in_flight.entry((key.settings.api, queue)).or_default();
            let rest =
                self.idle_rests_until.get(&key.settings.api).filter(|_| queue == Queue::Idle);
            if *count >= queue.max_in_flight() || rest.is_some_and(|until| !cx.has_come(*until)) {
                continue;
            }
            (*count, key.fetching) = (*count + 1, Some(queue));
            let is_main =
                !is_spare && (key.checks.is_healthy() || !replica.polling.has_working_key);
            let is_awaited = !key.has_fetched || replica.is_fetch_wanted();
            let (basis, others) = replica.begin_fetch(is_main);
            cx.actions.push(Action::Fetch(Fetch {
                key: digest,
                fingerprint: replica.fingerprint(),
                mirror: key.mirror,
                began: cx.now,
                began_at: cx.time,
                is_awaited,
                basis,
                others,
            }));
        }
    }

    /// A mirror polls with the first of its keys that works. The others that work are spares.
    fn due_fetches(&mut self) -> Vec<DueFetch> {
        let (mut due, mut has_working_key) = (Vec::new(), BTreeSet::new());
        for (digest, key) in &self.keys {
            let replica = &self.replicas[&key.mirror];
            if !key.polls(replica.is_alone()) {
                continue;
            }
            let elsewhere = replica.polling.key_elsewhere.filter(|_| !replica.is_alone());
            let is_spare = key.checks.is_healthy()
                && (!has_working_key.insert(key.mirror)
                    || elsewhere.is_some_and(|it| it < *digest));
            let queue = if !key.checks.is_healthy() {
                Queue::Unproven
            } else if is_spare || (replica.is_idle() && !replica.is_fetch_wanted()) {
                Queue::Idle
            } else {
                Queue::InUse
            };
            let at = key.rests_since + pause(&self.cx, key, replica, is_spare);
            if key.fetching.is_none() && !replica.is_storing() && self.cx.has_come(at) {
                let can_wait = replica.is_idle() && !replica.is_fetch_wanted();
                due.push(DueFetch { can_wait, since: at, digest: *digest, queue, is_spare });
            }
        }
        due.sort_unstable();
        due
    }

    pub(super) fn end_fetch(
        &mut self,
        fetch: Fetch,
        outcome: Result<Arc<Document>, Fault>,
        took: Duration,
    ) {
        let (cx, Some(key)) = (&mut self.cx, self.keys.get_mut(&fetch.key)) else { return };
        let Some(replica) = self.replicas.get_mut(&key.mirror) else { return };
        if key.fetching == Some(Queue::Idle) {
            // So idle mirrors take at most half the time of one of the API's workers.
            self.idle_rests_until.insert(key.settings.api, cx.now + took);
        }
        key.end_fetch(cx, took);
        // The key may have gone to another mirror or node meanwhile.
        if key.mirror != fetch.mirror || !key.polls(replica.is_alone()) {
            return key.has_fetched = false;
        }
        self.link.has_awaited_result |= fetch.is_awaited;
        let fault = match outcome {
            Ok(document) if replica.is_of_another_environment(&document) => Cause::Nonsense.with(
                "its document is another environment's; check the url, and any cache before it",
            ),
            Ok(document) if replica.has_later_copy_than(&fetch, &document) => {
                return replica.want_fetch_after(PAUSE_BEFORE_HINT);
            }
            Ok(document) => match replica.judge(cx, &document) {
                Verdict::Unconfirmed => return key.is_confirming = true,
                Verdict::Stale => Cause::Stale.with(
                    "it gives a document that was already replaced, as a cache or a lagging replica does",
                ),
                verdict => {
                    if verdict == Verdict::Restored {
                        cx.actions.push(Action::WarnOfRestore(fetch.key));
                    }
                    key.succeed(fetch.began_at, fetch.is_awaited);
                    return self.accept(fetch, document);
                }
            },
            Err(fault) => {
                replica.note_fault(&fault);
                fault
            }
        };
        key.fail(cx, fault);
    }

    fn accept(&mut self, mut fetch: Fetch, document: Arc<Document>) {
        if let Some(environment) = document.environment()
            && self.replicas[&fetch.mirror].environment.as_ref() != Some(&environment)
        {
            self.move_key(fetch.key, &environment);
            (fetch.basis, fetch.others) = Default::default();
        }
        let Some(replica) = self.replicas.get_mut(&self.keys[&fetch.key].mirror) else { return };
        // Nothing tells whether the document is later than a copy that the key's new mirror already has.
        let is_unordered =
            replica.knows_copy() && replica.fingerprint() != Some(document.fingerprint);
        if replica.id != fetch.mirror && is_unordered {
            return replica.want_fetch_after(PAUSE_BEFORE_HINT);
        }
        replica.accept(&mut self.cx, &fetch, document);
        replica.note_check(&mut self.cx, &fetch);
    }
}

/// From the end of the key's last fetch to its next.
fn pause(cx: &Context, key: &Key, replica: &Replica, is_spare: bool) -> Duration {
    let (poll, took) = (replica.poll(), key.usual_duration());
    let (usual, early) = replica.pauses(cx);
    // A request that waits does not outweigh a slow API, but a hint does.
    let early = early.map(|pause| match pause < PAUSE_WHILE_AWAITED {
        true => pause.max(took),
        false => pause.max(took * PAUSE_PER_FETCH),
    });
    if key.checks.failures > 0 && !key.is_confirming {
        key.pause_after_failure(poll, !replica.is_idle() || !replica.has_copy())
    } else if is_spare {
        poll.max(SPARE_KEY_POLL)
    } else if !key.has_fetched {
        Duration::ZERO
    } else {
        usual.max(took * PAUSE_PER_FETCH).min(early.unwrap_or(Duration::MAX))
    }
}
