//! One WebSocket client's conversation in EdgeFlags' protocol. It turns the client's messages and
//! its environment's changes into messages to send. It never touches the socket.

use std::{
    pin::Pin,
    sync::Arc,
    task::{self, Poll},
    time::Duration,
};

use futures_util::stream::BoxStream;
use serde_json::{Map, Value};
use tokio::time::{Sleep, sleep};

use super::{
    error::NoValues,
    tracker::{NewValues, Tracker},
};
use crate::{
    access::{Access, Caller},
    change::Stored,
    console::{Eval, Tail},
    flag_system::{
        Context, Heartbeat, Values,
        edgeflags::{self, Request},
    },
    hub::{ComputedOutput, Payload, Subscription, Version},
    support::reloading::Reloading,
};

/// The SDK waits 10 s for an answer.
const SNAPSHOT_TIMEOUT: Duration = Duration::from_secs(5);
/// For a client that was already told that there are no values. A ping may be next in line.
const SHORT_TIMEOUT: Duration = Duration::from_millis(250);

pub struct ValuesSession {
    caller: Caller,
    tracker: Tracker,
    access: Reloading<Arc<Access>>,
    tail: Option<Arc<Tail>>,
    outgoing: Vec<String>,
    /// The client's values once it has read `outgoing`.
    values: Arc<Values>,
    /// They cover every change up to this.
    covered: Version,
    owes_snapshot: bool,
    /// Its last answer was that the flag API gave no values.
    got_no_values: bool,
    /// Set while a request waits for its answer.
    answer_timeout: Option<Pin<Box<Sleep>>>,
}

impl ValuesSession {
    pub fn new(
        caller: Caller,
        tracker: Tracker,
        access: Reloading<Arc<Access>>,
        tail: Option<Arc<Tail>>,
    ) -> Self {
        Self {
            caller,
            tracker,
            access,
            tail,
            outgoing: Vec::new(),
            values: Arc::default(),
            covered: 0,
            owes_snapshot: false,
            got_no_values: false,
            answer_timeout: None,
        }
    }

    pub fn subscription(&self) -> Subscription {
        Subscription {
            key: self.caller.environment.clone(),
            resume: None,
            heartbeat: Heartbeat::Comment,
            payload: Payload::Computed,
            client_key: self.caller.key,
        }
    }

    /// New rules wake no session. After each item of this stream, [`poll`](Self::poll) all the
    /// sessions of the environment.
    pub fn rule_updates(&self) -> BoxStream<'static, ()> {
        self.tracker.rule_updates()
    }

    /// Requests are answered in order, so the next is not read while one waits.
    pub fn wants_request(&self) -> bool {
        self.answer_timeout.is_none() && self.outgoing.is_empty()
    }

    pub fn receive(&mut self, message: &[u8]) {
        match edgeflags::parse(message) {
            Err(error) => self.outgoing.push(error),
            Ok(Request::Ping) => self.outgoing.push(edgeflags::PONG.into()),
            Ok(Request::Subscribe { env: Some(name), .. }) if !self.is_own(&name) => {
                self.send_error(
                    "wrong_environment",
                    "this client key belongs to another environment",
                );
            }
            Ok(Request::Subscribe { context, .. } | Request::UpdateContext { context }) => {
                self.set_context(context.unwrap_or_default());
            }
        }
    }

    pub fn on_change(&mut self, version: Version, latest: Option<&Stored>) {
        self.tracker.on_change(version, latest.cloned());
    }

    /// Takes in finished evaluations. It waits while there is something to send, so that a slow
    /// client gets one diff for many changes.
    pub fn poll(&mut self, cx: &mut task::Context<'_>) {
        while self.outgoing.is_empty() {
            match self.tracker.poll_next(cx) {
                Poll::Ready(Ok(new)) => self.send_values(new),
                Poll::Ready(Err(cause)) => self.explain(cause),
                Poll::Pending if self.is_answer_overdue(cx) => {
                    self.explain(NoValues::FlagApiFailed)
                }
                Poll::Pending => return,
            }
        }
    }

    pub fn computed(&self) -> ComputedOutput {
        // A client without values has none that a change could alter.
        let covers =
            if self.tracker.is_evaluating() { self.covered } else { self.tracker.wanted() };
        ComputedOutput { covers, has_bytes: !self.outgoing.is_empty() }
    }

    pub fn take_outgoing(&mut self) -> Vec<String> {
        std::mem::take(&mut self.outgoing)
    }

    fn is_answer_overdue(&mut self, cx: &mut task::Context<'_>) -> bool {
        self.answer_timeout.as_mut().is_some_and(|timeout| timeout.as_mut().poll(cx).is_ready())
    }

    fn is_own(&self, name: &str) -> bool {
        // A mirror's client-side key needs no table in the config file, so it may have no name there.
        name.is_empty()
            || self.caller.key.is_none()
            || self.access.current().is_called(&self.caller.environment, name)
    }

    fn set_context(&mut self, fields: Map<String, Value>) {
        match Context::new(fields) {
            Ok(context) => self.tracker.set_context(context),
            Err(cause) => return self.send_error("invalid_message", cause),
        }
        self.owes_snapshot = true;
        let timeout = if self.got_no_values { SHORT_TIMEOUT } else { SNAPSHOT_TIMEOUT };
        self.answer_timeout = Some(Box::pin(sleep(timeout)));
    }

    fn send_values(&mut self, new: NewValues) {
        (self.answer_timeout, self.got_no_values) = (None, false);
        if Arc::ptr_eq(&new.values, &self.values) && !self.owes_snapshot {
            return self.covered = new.version;
        }
        let diff = if std::mem::take(&mut self.owes_snapshot) {
            self.outgoing.push(edgeflags::snapshot(new.values.entries()));
            self.tracker.deletions(&new.values, &self.values)
        } else {
            edgeflags::diff(new.values.changes_since(&self.values))
        };
        self.outgoing.extend(diff);
        self.show_in_tail(&new);
        (self.values, self.covered) = (new.values, new.version);
    }

    /// A client that has values keeps them through an outage, and is told nothing.
    fn explain(&mut self, cause: NoValues) {
        let (code, message) = match (&cause, self.answer_timeout.take()) {
            (NoValues::NoEvaluator, _) => {
                ("no_evaluator", "this environment has no evaluator and no upstream")
            }
            (NoValues::ContextRefused(version, reason), _) => {
                self.covered = self.covered.max(*version);
                let reason =
                    reason.as_ref().map(|reason| format!(": {reason}")).unwrap_or_default();
                ("context_refused", &*format!("the flag API answered 400 for this context{reason}"))
            }
            (NoValues::FlagApiFailed, Some(_)) => (
                "flag_api_unavailable",
                "the flag API gave no values; a snapshot follows when it does",
            ),
            (NoValues::FlagApiFailed, None) => return,
        };
        self.got_no_values = cause == NoValues::FlagApiFailed;
        self.send_error(code, message);
    }

    fn send_error(&mut self, code: &str, message: &str) {
        self.outgoing.push(edgeflags::error(code, message));
    }

    fn show_in_tail(&self, new: &NewValues) {
        let Some(tail) = self.tail.as_ref().filter(|tail| tail.viewers() > 0) else { return };
        tail.evaluated(new.values.outcomes().len(), || {
            let environment = self.access.current().label(&self.caller.environment);
            let common =
                Eval::begin(&self.caller.hint, &new.context.summary(), &environment, new.took);
            let outcomes = new.values.outcomes();
            outcomes.map(move |outcome| common.of(&outcome.name, outcome.reason, outcome.shown()))
        });
    }
}
