//! A client's request, from its arrival to its answer: whether it asks Flagsmith, and how long it waits.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use http::HeaderMap;
use tokio::time::{Instant, timeout_at};

use super::{
    answer::{Answer, Body},
    ask::{FreshAnswer, Outcome, Question},
    caller::SdkCaller,
    evaluation::{Evaluation, Source, evaluate},
    memory::IdentityId,
    record::Record,
    state::Identities,
    unsure::UnsureAnswer,
};
use crate::{
    change::Time,
    flag_system::{
        IdentityMode,
        flagsmith::{IdentityRequest, Snapshot},
    },
    mirror::{Answers, Incident},
    upstream::{Place, Priority},
};

/// For a request that can do without Flagsmith, and for any while that is down.
const SHORT_WAIT: Duration = Duration::from_secs(1);
const LONG_WAIT: Duration = Duration::from_secs(10);
const MAX_TRIES: usize = 3;

/// A request, and what was known of its identity when it came.
struct Visit {
    caller: SdkCaller,
    request: IdentityRequest,
    id: Option<IdentityId>,
    record: Record,
    made: Time,
}

impl Identities {
    /// `body` is what `request` was read from, and `headers` go on to Flagsmith. `None` only if
    /// `answers` are not of Flagsmith.
    pub async fn answer(
        self: &Arc<Self>,
        caller: SdkCaller,
        mut request: IdentityRequest,
        (headers, body): (HeaderMap, Option<Bytes>),
        answers: Arc<Answers>,
    ) -> Option<Answer> {
        let snapshot = answers.document.flagsmith()?;
        request.drop_ignored_traits(&snapshot.engine, caller.key);
        let is_amended = request.make_unstorable_traits_transient();
        if caller.mirror.key().upstream.options.identities == IdentityMode::Local
            || !request.fits_database()
        {
            let (body, source) = self.answer_alone(&caller, &request, snapshot);
            return Some(Answer { body, source, answers }.counted(&caller.mirror));
        }
        let (id, now) = (caller.identity_of(&request), Time::now());
        let record = self.recall_for_answer(id.as_ref(), now);
        let mut visit = Visit { made: record.next_time(now), caller, request, id, record };
        let (changed, is_kept) = self.note_changed_traits(&mut visit, snapshot);

        let Visit { caller, request, record, .. } = &visit;
        let evaluation = evaluate(snapshot, request, caller.key, record, now);
        let forwarder = caller.mirror.forwarder();
        let may_wait = evaluation.source == Source::Guessed && !forwarder.is_down();
        let place =
            if may_wait { forwarder.place(Priority::Client) } else { forwarder.place_if_room() };
        let answer = match place {
            None => self.conclude(&visit, evaluation, None, &answers),
            Some(place) => {
                let deadline = Instant::now() + if may_wait { LONG_WAIT } else { SHORT_WAIT };
                let sent = (headers, body.filter(|_| !is_amended));
                // Boxed, to keep the future small for the requests that don't wait.
                Box::pin(self.answer_after_asking(&mut visit, place, deadline, sent, &answers))
                    .await?
            }
        };
        if changed > 0 && answer.source != Source::Flagsmith && !is_kept {
            visit.caller.mirror.report(Incident::DroppedTrait, changed);
        }
        Some(answer.counted(&visit.caller.mirror))
    }

    /// They count from now on, and are sent soon if the request itself is not. Returns how many there
    /// are, and whether memory had room for them.
    fn note_changed_traits(&self, visit: &mut Visit, snapshot: &Snapshot) -> (u64, bool) {
        let Visit { caller, request, id, record, made } = visit;
        let traits = request.traits_to_store(&snapshot.engine, caller.key);
        if traits.clone().all(|it| record.has(&it.key, &it.value)) {
            return (0, true);
        }
        let mut written = Record::default();
        written.write_all(traits, *made, caller.key);
        written.writes.retain(|key, write| !record.has(key, &write.value));
        let changed = written.writes.len() as u64;
        record.merge(written, *made);
        (changed, self.learn(id.as_ref(), record))
    }

    async fn answer_after_asking(
        self: &Arc<Self>,
        visit: &mut Visit,
        mut place: Place,
        deadline: Instant,
        (headers, body): (HeaderMap, Option<Bytes>),
        earlier: &Arc<Answers>,
    ) -> Option<Answer> {
        let mut tries = 0;
        loop {
            tries += 1;
            let Visit { caller, request, id, record, made } = &*visit;
            let question = Question {
                caller: caller.clone(),
                request: request.clone(),
                made: *made,
                headers: headers.clone(),
                body: body.clone(),
                record: record.clone(),
                is_for_unsent: false,
            };
            let outcome = self.ask_until(deadline, place, question).await;
            let answers = caller.mirror.answers_after_wait(earlier).await;
            let snapshot = answers.document.flagsmith()?;
            let fresh = match outcome {
                Outcome::Answered(fresh) => Some(fresh),
                Outcome::Failed => None,
                Outcome::Refused(refusal) => {
                    return Some(Answer {
                        body: Body::Refusal(refusal),
                        source: Source::Flagsmith,
                        answers,
                    });
                }
            };
            let now = fresh.as_ref().map_or(Time::now(), |fresh| fresh.sent_at);
            match &fresh {
                Some(fresh) => visit.record = fresh.record.clone(),
                None => visit.record.merge(self.recall(id.as_ref()), now),
            }

            let Visit { caller, request, record, .. } = &*visit;
            let evaluation = evaluate(snapshot, request, caller.key, record, now);
            // An edit or another request's trait came meanwhile, and only Flagsmith can decide on it.
            let is_outdated = fresh.is_some()
                && evaluation.source == Source::Guessed
                && evaluation.flags.need_flagsmith()
                && tries < MAX_TRIES;
            match is_outdated.then(|| caller.mirror.forwarder().place(Priority::Client)).flatten() {
                Some(next) => place = next,
                None => return Some(self.conclude(visit, evaluation, fresh.as_deref(), &answers)),
            }
        }
    }

    /// A request that has been sent goes on after the deadline, and its answer is remembered.
    async fn ask_until(
        self: &Arc<Self>,
        deadline: Instant,
        place: Place,
        question: Question,
    ) -> Outcome {
        let Ok(Ok(turn)) = timeout_at(deadline, place).await else { return Outcome::Failed };
        let identities = Arc::clone(self);
        let asking = tokio::spawn(async move { identities.ask(turn, question).await });
        timeout_at(deadline, asking).await.ok().and_then(Result::ok).unwrap_or(Outcome::Failed)
    }

    fn conclude(
        &self,
        Visit { caller, request, id, record, .. }: &Visit,
        Evaluation { flags, mut source, mut is_sure }: Evaluation,
        fresh: Option<&FreshAnswer>,
        answers: &Arc<Answers>,
    ) -> Answer {
        let engine = flags.engine();
        // For a minute after `hide_sensitive_data` was switched off, only Flagsmith's flags are of use.
        let has_only_flags = fresh.is_some_and(|it| !it.parsed.shows_traits(engine))
            && source == Source::Guessed
            && !flags.need_flagsmith();
        if flags.need_flagsmith() || has_only_flags {
            caller.mirror.note_unchecked_answer(answers);
        }
        let fresh = fresh.filter(|_| source != Source::Guessed || has_only_flags);
        if fresh.is_some() {
            (source, is_sure) = (Source::Flagsmith, is_sure || has_only_flags);
        } else if let Some(id) = id.as_ref().filter(|_| record.unsent().next().is_some()) {
            self.memory.lock().send_at(id, Time::now());
        }
        if let Some(environment) = caller.mirror.environment().filter(|_| !is_sure) {
            let (request, key, fingerprint) =
                (request.clone(), caller.key, answers.document.fingerprint);
            let unsure = UnsureAnswer { request, key, fingerprint, digest: flags.digest() };
            self.unsure.lock().add(environment, unsure, source == Source::Guessed);
        }
        let body = match fresh.filter(|it| has_only_flags || flags.agree_with(&it.parsed)) {
            None => Body::from_copy(&flags, request),
            Some(fresh) => match &request.feature {
                None => Body::FromFlagsmith(fresh.body.clone()),
                Some(name) => (fresh.parsed.entry_in(&fresh.body, name))
                    .map_or(Body::NoSuchFeature, |entry| Body::FromFlagsmith(entry.into())),
            },
        };
        Answer { body, source, answers: Arc::clone(answers) }
    }
}
