//! Answers a client's request, with `identities` set to `auto` or `local`.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use http::{HeaderMap, Response};
use tokio::time::{Instant, timeout_at};

use super::{
    ask::{FreshAnswer, Outcome, Question, write_all},
    caller::SdkCaller,
    evaluation::{Evaluation, Source, evaluate, own_flags},
    memory::IdentityId,
    record::Record,
    state::Identities,
    unsure::UnsureAnswer,
};
use crate::{
    change::Time,
    flag_system::{
        IdentityMode,
        flagsmith::{IdentityFlags, IdentityRequest, Snapshot, Trait},
    },
    mirror::{Answers, Incident},
    support::pieces::Pieces,
    telemetry::METRICS,
    upstream::{Place, Priority},
};

/// For a request that can do without Flagsmith, and for any while that is down.
const SHORT_WAIT: Duration = Duration::from_secs(1);
const LONG_WAIT: Duration = Duration::from_secs(10);

pub struct Answer {
    pub body: Body,
    pub source: Source,
    /// The copy that it agrees with.
    pub answers: Arc<Answers>,
}

pub enum Body {
    FromCopy(Pieces),
    FromFlagsmith(Bytes),
    NoSuchFeature,
    /// Flagsmith's 400 or 413.
    Refusal(Response<Bytes>),
}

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
        if caller.mirror.upstream.options.identities == IdentityMode::Local
            || !request.fits_database()
        {
            let (body, source) = self.answer_alone(&caller, &request, snapshot);
            return Some(counted(&caller, Answer { body, source, answers }));
        }
        let (id, now) = (caller.identity_of(&request), Time::now());
        let record = self.recall(id.as_ref(), Some(now));
        let mut visit = Visit { made: record.next_time(now), caller, request, id, record };
        let (changed, is_kept) = self.note_changed_traits(&mut visit, snapshot);

        let Visit { caller, request, record, .. } = &visit;
        let evaluation = evaluate(snapshot, request, caller.key, record, now);
        let forwarder = &caller.mirror.forwarder;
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
        Some(counted(&visit.caller, answer))
    }

    /// For the routes that only store traits, once Flagsmith has accepted a request from `sent_at`.
    pub fn note_stored(&self, caller: &SdkCaller, traits: Vec<(String, Trait)>, sent_at: Time) {
        let document = caller.mirror.document();
        let Some(snapshot) = document.as_ref().and_then(|it| it.flagsmith()) else { return };
        let is_remembered = match caller.mirror.upstream.options.identities {
            IdentityMode::Auto => true,
            IdentityMode::Local => snapshot.engine.hides_sensitive_data,
            IdentityMode::Forward => false,
        };
        if !is_remembered || !snapshot.engine.stores_traits_of(caller.key) {
            return;
        }
        for of_identity in traits.chunk_by(|a, b| a.0 == b.0) {
            let id = caller
                .identity_of(&IdentityRequest::without_traits(of_identity[0].0.as_str().into()));
            let (now, mut written) = (Time::now(), Record::default());
            // Another node's clock may be ahead, and its earlier write must still lose.
            let after_all = self.recall(id.as_ref(), None).next_time(now);
            let made = if after_all > now { after_all } else { sent_at };
            write_all(&mut written, of_identity.iter().map(|(_, it)| it), made, caller.key);
            written.mark_stored(made, after_all.next());
            self.learn(id.as_ref(), &mut written);
        }
    }

    /// Under `hide_sensitive_data` an SDK adopts the empty `traits`, and so sends its own only once.
    fn answer_alone(
        &self,
        caller: &SdkCaller,
        request: &IdentityRequest,
        snapshot: &Snapshot,
    ) -> (Body, Source) {
        let (engine, now) = (&snapshot.engine, Time::now());
        let id = caller
            .identity_of(request)
            .filter(|_| engine.hides_sensitive_data && request.fits_database());
        let mut record = self.recall(id.as_ref(), Some(now));
        let source = if record.writes.is_empty() { Source::Request } else { Source::Remembered };
        let changed = request
            .traits_to_store(engine, caller.key)
            .filter(|it| id.is_some() && !record.has(&it.key, &it.value));
        let (made, mut written) = (record.next_time(now), Record::default());
        write_all(&mut written, changed, made, caller.key);
        if !written.writes.is_empty() {
            written.mark_stored(made, made);
            record.merge(written, now);
            self.learn(id.as_ref(), &mut record);
        }
        (from_copy(&own_flags(snapshot, request, caller.key, &record), request), source)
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
        write_all(&mut written, traits, *made, caller.key);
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
        loop {
            let Visit { caller, request, id, record, made } = &*visit;
            let question = Question {
                caller: caller.clone(),
                request: request.clone(),
                made: *made,
                headers: headers.clone(),
                body: body.clone(),
                record: record.clone(),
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
            let learned = fresh
                .as_ref()
                .map_or_else(|| self.recall(id.as_ref(), None), |it| it.record.clone());
            visit.record.merge(learned, now);

            let Visit { caller, request, record, .. } = &*visit;
            let evaluation = evaluate(snapshot, request, caller.key, record, now);
            // An edit came meanwhile, to a flag that only Flagsmith can decide.
            let is_outdated = evaluation.source == Source::Guessed
                && fresh.as_ref().is_some_and(|it| it.fingerprint != snapshot.fingerprint);
            match is_outdated.then(|| caller.mirror.forwarder.place(Priority::Client)).flatten() {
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
            None => from_copy(&flags, request),
            Some(fresh) => match &request.feature {
                None => Body::FromFlagsmith(fresh.body.clone()),
                Some(name) => (fresh.parsed.entry_in(&fresh.body, name))
                    .map_or(Body::NoSuchFeature, |entry| Body::FromFlagsmith(entry.into())),
            },
        };
        Answer { body, source, answers: Arc::clone(answers) }
    }
}

fn from_copy(flags: &IdentityFlags, request: &IdentityRequest) -> Body {
    flags.body(request).map_or(Body::NoSuchFeature, Body::FromCopy)
}

fn counted(caller: &SdkCaller, answer: Answer) -> Answer {
    match answer.source {
        Source::Flagsmith => METRICS.identities.from_flagsmith.inc(),
        Source::Remembered => METRICS.identities.from_memory.inc(),
        Source::Request => METRICS.identities.from_request.inc(),
        Source::Guessed => caller.mirror.report(Incident::Guess, 1),
    }
    answer
}
