//! One request to Flagsmith's `/identities/`, and what its outcome adds to the record.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode, header};

use super::{
    caller::SdkCaller,
    evaluation::own_flags,
    memory::IdentityId,
    record::{Decision, Record},
    state::Identities,
    trait_write::TraitWrite,
};
use crate::{
    change::Time,
    flag_system::flagsmith::{self, Engine, IdentityAnswer, IdentityRequest, KeyKind, Trait},
    upstream::Turn,
};

const REFUSALS: [StatusCode; 2] = [StatusCode::BAD_REQUEST, StatusCode::PAYLOAD_TOO_LARGE];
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

        known.merge(self.recall(id.as_ref()), Time::now());
        let mut record = known.clone();
        record.write_all(request.traits_to_store(engine, key), made, key);
        let amended = amend(&request, &record, engine, key);
        let sent_at = record.next_time(Time::now());
        let body = body.filter(|_| amended == request);
        let Some(http) = http_request(&caller, &amended, headers, body) else {
            return Outcome::Failed;
        };

        let is_usable = |status| status == StatusCode::OK || REFUSALS.contains(&status);
        let reply = match caller.mirror.forwarder().send(turn, http, is_usable).await {
            Ok(response) if response.status() == StatusCode::OK => {
                IdentityAnswer::parse(response.body())
                    .map(|it| (it, response.into_body()))
                    .or(Err(None))
            }
            // A client must not be refused for the unsent traits of others.
            Ok(refusal) if is_for_unsent || amended == request => Err(Some(refusal)),
            _ => Err(None),
        };
        let (carried, ended) =
            (amended.traits_to_store(engine, key), Time::now().max(sent_at.next()));
        let (parsed, body) = match reply {
            Ok(answer) => answer,
            Err(refusal) => {
                // Not `record`: only the traits that the request changed are worth sending later.
                known.end_request(carried, ended, |it| {
                    it.is_dropped |= refusal.is_some() && it.is_unsent()
                });
                self.learn_and_resend(id.as_ref(), &mut known, RETRY_AFTER);
                return refusal.map_or(Outcome::Failed, Outcome::Refused);
            }
        };
        let has_counted_all = unsent(&record, engine).all(|(name, _)| amended.has_trait(name));
        record.end_request(carried, ended, |it| it.sent = it.sent.max(Some(sent_at)));
        if parsed.shows_traits(engine) {
            let masked = amended.unstored_traits(engine, key).map(|it| it.key.as_str());
            record.read(sent_at, parsed.trait_values(), masked);
        }
        let flags = own_flags(snapshot, &request, key, &record);
        let decision = (has_counted_all && flags.need_flagsmith()).then(|| {
            let expires = Some(answers.caches_expire_at()).filter(|expires| sent_at <= *expires);
            (
                key,
                Decision {
                    at: sent_at,
                    basis: flags.basis(),
                    expires,
                    flags: flags.decided_in(&parsed),
                },
            )
        });
        record.decisions.extend(decision.clone());
        self.learn_and_resend(id.as_ref(), &mut record, Duration::ZERO);
        // Memory keeps the newest, which may be for a request with other transient traits.
        record.decisions.extend(decision);
        let fingerprint = snapshot.fingerprint;
        Outcome::Answered(Box::new(FreshAnswer { parsed, body, record, sent_at, fingerprint }))
    }

    /// Whatever is still unsent is sent after `pause`.
    fn learn_and_resend(&self, id: Option<&IdentityId>, record: &mut Record, pause: Duration) {
        let pause = if self.learn(id, record) { pause } else { RETRY_AFTER };
        id.inspect(|id| self.memory.lock().send_at(id, Time::now().after(pause)));
    }
}

/// Those that Flagsmith would store.
fn unsent<'a>(
    record: &'a Record,
    engine: &Engine,
) -> impl Iterator<Item = (&'a String, &'a TraitWrite)> {
    record.unsent().filter(|(_, write)| engine.stores_traits_of(write.key))
}

/// With the newest value of each trait, so that it undoes no write that came while it waited.
fn amend(
    request: &IdentityRequest,
    record: &Record,
    engine: &Engine,
    key: KeyKind,
) -> IdentityRequest {
    let mut amended = request.clone();
    if !engine.stores_traits_of(key) {
        return amended;
    }
    for own in amended.traits.iter_mut().filter(|it| !it.is_transient) {
        if let Some(newest) = record.writes.get(&own.key).filter(|it| !it.is_dropped) {
            own.value.clone_from(&newest.value);
        }
    }
    for (name, write) in unsent(record, engine) {
        // Another kind of key's is not this key's to store. It matters only for Flagsmith's own flags.
        let is_transient = write.key != key;
        if !is_transient || engine.needs_flagsmith() {
            amended.add_trait(Trait {
                key: name.clone(),
                value: write.value.clone(),
                is_transient,
            });
        }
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
    let url =
        caller.mirror.key().upstream.url.route(flagsmith::IDENTITIES_ROUTE, flagsmith::API_PREFIX);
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
