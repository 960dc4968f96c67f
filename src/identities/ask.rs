//! One request to Flagsmith's `/identities/`, and what its outcome adds to the record.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode, header};

use super::{
    caller::SdkCaller,
    evaluation::own_flags,
    record::{Decision, Record},
    state::Identities,
};
use crate::{
    change::Time,
    flag_system::flagsmith::{self, Engine, IdentityAnswer, IdentityRequest, KeyKind, Trait},
    mirror::Answers,
    upstream::Turn,
};

const RETRY_AFTER: Duration = Duration::from_secs(2);

pub struct Question {
    pub caller: SdkCaller,
    pub request: IdentityRequest,
    /// When it came, in the order of the identity's writes.
    pub made: Time,
    /// The client's own that go on to Flagsmith.
    pub headers: HeaderMap,
    /// Sent in place of `request`, unless that has to be changed.
    pub body: Option<Bytes>,
    /// It may have writes that memory had no room for.
    pub record: Record,
    /// Its one purpose is to carry the unsent traits, so a refusal is theirs.
    pub is_for_unsent: bool,
}

pub enum Outcome {
    Answered(Box<FreshAnswer>),
    /// 400 or 413.
    Refused(Response<Bytes>),
    Failed,
}

pub struct FreshAnswer {
    pub parsed: IdentityAnswer,
    pub body: Bytes,
    pub record: Record,
    pub sent_at: Time,
    /// Of the copy at that time.
    pub fingerprint: u64,
}

impl Question {
    /// One that no client waits for.
    pub fn own(caller: SdkCaller, request: IdentityRequest) -> Self {
        let (headers, record) = Default::default();
        Self {
            caller,
            request,
            made: Time::now(),
            headers,
            body: None,
            record,
            is_for_unsent: false,
        }
    }
}

impl Identities {
    /// The identity's unsent traits go with it.
    pub(super) async fn ask(&self, turn: Turn, question: Question) -> Outcome {
        let Question { caller, request, made, headers, body, record: mut known, is_for_unsent } =
            question;
        let (id, key) = (caller.identity_of(&request), caller.key);
        let Some(answers) = caller.mirror.newest_answers() else { return Outcome::Failed };
        let Some(snapshot) = answers.document.flagsmith() else { return Outcome::Failed };
        let engine = &snapshot.engine;

        known.merge(self.recall(id.as_ref(), None), Time::now());
        let mut record = known.clone();
        record.write_all(request.traits_to_store(engine, key), made, key);
        let amended = amend(&request, &record, engine, key);
        let sent_at = record.next_time(Time::now());
        let body = body.filter(|_| amended == request);
        let Some(http) = http_request(&caller, &amended, headers, body) else {
            return Outcome::Failed;
        };

        let response = caller.mirror.forwarder.send(turn, http).await.ok();
        let is_refusal = |it: &Response<_>| {
            [StatusCode::BAD_REQUEST, StatusCode::PAYLOAD_TOO_LARGE].contains(&it.status())
        };
        // A client must not be refused for the unsent traits of others.
        let is_refused =
            response.as_ref().is_some_and(is_refusal) && (is_for_unsent || amended == request);
        let parsed = response.as_ref().filter(|it| it.status() == StatusCode::OK);
        let parsed = parsed.and_then(|it| IdentityAnswer::parse(it.body()).ok());
        if parsed.is_none() {
            // Only the traits that the request changed are worth sending later.
            record = known;
        }
        let ended = Time::now().max(sent_at.next());
        for Trait { key, value, .. } in amended.traits_to_store(engine, key) {
            let Some(write) = record.writes.get_mut(key).filter(|it| it.value == *value) else {
                continue;
            };
            write.is_dropped |= is_refused && write.is_unsent();
            write.sent = write.sent.max(parsed.is_some().then_some(sent_at));
            write.ended = Some(ended);
        }
        if let Some(parsed) = &parsed {
            if parsed.shows_traits(engine) {
                let masked = amended.unstored_traits(engine, key).map(|it| it.key.as_str());
                record.read(sent_at, parsed.trait_values(), masked);
            }
            note_decision(&mut record, &answers, &request, key, parsed, sent_at);
        }
        self.learn(id.as_ref(), &mut record);
        if let Some(id) = &id {
            let pause = if parsed.is_some() { Duration::ZERO } else { RETRY_AFTER };
            self.memory.lock().send_at(id, Time::now().after(pause));
        }
        match (response, parsed) {
            (Some(response), Some(parsed)) => {
                let (body, fingerprint) = (response.into_body(), snapshot.fingerprint);
                Outcome::Answered(Box::new(FreshAnswer {
                    parsed,
                    body,
                    record,
                    sent_at,
                    fingerprint,
                }))
            }
            (Some(response), None) if is_refused => Outcome::Refused(response),
            _ => Outcome::Failed,
        }
    }
}

/// With the newest value of each trait, so that it undoes no write that came while it waited.
fn amend(
    request: &IdentityRequest,
    record: &Record,
    engine: &Engine,
    key: KeyKind,
) -> IdentityRequest {
    let mut amended = request.clone();
    for own in
        amended.traits.iter_mut().filter(|it| !it.is_transient && engine.stores_traits_of(key))
    {
        if let Some(newest) = record.writes.get(&own.key).filter(|it| !it.is_dropped) {
            own.value.clone_from(&newest.value);
        }
    }
    for (name, write) in record.unsent().filter(|(_, it)| engine.stores_traits_of(it.key)) {
        // Another kind of key's must count in the answer, but are not this key's to store.
        let is_transient = write.key != key;
        amended.add_trait(Trait { key: name.clone(), value: write.value.clone(), is_transient });
    }
    amended
}

fn http_request(
    caller: &SdkCaller,
    request: &IdentityRequest,
    headers: HeaderMap,
    original_body: Option<Bytes>,
) -> Option<Request<Bytes>> {
    let (query, body) = request.query_and_body();
    let url = caller.mirror.upstream.url.route(flagsmith::IDENTITIES_ROUTE, flagsmith::API_PREFIX);
    let method = if body.is_some() { Method::POST } else { Method::GET };
    let body = original_body.or(body.map(Bytes::from)).unwrap_or_default();
    let mut request = url.with_query(&query)?.request(method, body);
    let own = request.headers_mut();
    for (name, value) in &headers {
        own.entry(name).or_insert(value.clone());
    }
    own.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
    own.extend(caller.key_header()?);
    Some(request)
}

fn note_decision(
    record: &mut Record,
    answers: &Answers,
    request: &IdentityRequest,
    key: KeyKind,
    answer: &IdentityAnswer,
    at: Time,
) {
    let Some(snapshot) = answers.document.flagsmith() else { return };
    let flags = own_flags(snapshot, request, key, record);
    if flags.need_flagsmith() {
        let expires = Some(answers.caches_expire_at()).filter(|expires| at <= *expires);
        let decision =
            Decision { at, basis: flags.basis(), expires, flags: flags.decided_in(answer) };
        record.decisions.insert(key, decision);
    }
}
