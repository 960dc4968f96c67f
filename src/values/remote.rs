//! Has the flag API evaluate, once for each distinct context.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
};

use bytes::Bytes;
use http::{Response, StatusCode};
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::{
    error::{Evaluated, NoValues},
    flag_api::{FlagApi, expect_success},
};
use crate::{
    flag_system::{
        Context, KINDS, Values,
        flagsmith::{self, Snapshot},
        ofrep,
    },
    hub::Version,
    telemetry::METRICS,
};

const MAX_ANSWER_BYTES: usize = 4 << 20;

/// The answers since the last change.
pub struct RemoteEvaluations {
    api: Arc<FlagApi>,
    kind: RemoteKind,
    version: Version,
    /// By the request's body.
    cache: Mutex<HashMap<String, CachedAnswer>>,
}

pub enum RemoteKind {
    Ofrep,
    /// Its `/identities/`. The document still serves a client without an identity.
    Flagsmith(Arc<Snapshot>),
}

/// It keeps nothing alive, so a client that goes through many contexts leaves none behind.
#[derive(Default)]
struct CachedAnswer {
    answered: Weak<Values>,
    asking: Weak<OnceCell<Evaluated>>,
}

impl RemoteEvaluations {
    pub fn new(api: &Arc<FlagApi>, kind: RemoteKind, version: Version) -> Self {
        Self { api: Arc::clone(api), kind, version, cache: Mutex::default() }
    }

    pub async fn evaluate(&self, context: &Context) -> Evaluated {
        let body = match &self.kind {
            RemoteKind::Ofrep => ofrep::request_body(context),
            RemoteKind::Flagsmith(snapshot)
                if context.user_id.is_none() && context.scalars().next().is_none() =>
            {
                return Ok(Arc::new(snapshot.engine.evaluate(context)));
            }
            RemoteKind::Flagsmith(_) => flagsmith::identities_request(context),
        };
        let asking = {
            let mut cache = self.cache.lock();
            if cache.len() == cache.capacity() {
                cache.retain(|_, cached| {
                    cached.answered.strong_count() + cached.asking.strong_count() > 0
                });
                let room = cache.len();
                cache.reserve(room);
            }
            let cached = cache.entry(body.clone()).or_default();
            if let Some(values) = cached.answered.upgrade() {
                return Ok(values);
            }
            let asking = cached.asking.upgrade().unwrap_or_default();
            cached.asking = Arc::downgrade(&asking);
            asking
        };
        let values = asking.get_or_init(|| self.request(body.clone(), context)).await.clone()?;
        self.cache.lock().entry(body).or_default().answered = Arc::downgrade(&values);
        Ok(values)
    }

    async fn request(&self, body: String, context: &Context) -> Evaluated {
        let url = match self.kind {
            RemoteKind::Ofrep => self.api.url.route(ofrep::EVALUATE_ROUTE, ofrep::API_PREFIX),
            RemoteKind::Flagsmith(_) => {
                self.api.url.route(flagsmith::IDENTITIES_ROUTE, flagsmith::API_PREFIX)
            }
        };
        let is_refusal = |answer: &Response<Bytes>| answer.status() == StatusCode::BAD_REQUEST;
        let mut answer = self.api.post(&url, body.into(), MAX_ANSWER_BYTES).await;
        if answer.as_ref().is_ok_and(is_refusal)
            && matches!(self.kind, RemoteKind::Ofrep)
            && let Some(body) = ofrep::request_body_of_strings(context)
        {
            answer = self.api.post(&url, body.into(), MAX_ANSWER_BYTES).await;
        }
        if let Some(refusal) = answer.as_ref().ok().filter(|answer| is_refusal(answer)) {
            METRICS.contexts_refused.inc();
            let reason = ofrep::refusal_reason(refusal.body()).map(Arc::from);
            return Err(NoValues::ContextRefused(self.version, reason));
        }
        let answer = self.api.note(answer.and_then(|answer| {
            expect_success(&answer)?;
            match &self.kind {
                RemoteKind::Ofrep => ofrep::read_answer(answer.body()),
                RemoteKind::Flagsmith(snapshot) => Ok((
                    flagsmith::read_identities_answer(answer.body(), &snapshot.engine)?,
                    Vec::new(),
                )),
            }
        }));
        let (values, failed) = answer.ok_or(NoValues::FlagApiFailed)?;
        let gone = failed.iter().flat_map(|name| KINDS.map(|kind| (name.as_str(), kind)));
        self.api
            .known_keys
            .remember(values.entries().map(|entry| (entry.key, entry.kind)).chain(gone));
        Ok(Arc::new(values))
    }
}
