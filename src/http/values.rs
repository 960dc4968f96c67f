//! `/stream/flags`: one client's conversation, in which it is sent the values themselves.

use std::{future::pending, pin::pin, sync::Arc, time::Duration};

use http::request::Parts;
use serde_json::{Map, Value};
use tokio::time::{Instant, sleep_until};

use super::{
    Server,
    capacity::StreamTicket,
    credentials::{self, Caller},
    reply::Refusal,
    routes::Decision,
    subscribe,
    websocket::{self, Ending, Socket, Upgrade},
};
use crate::{
    dialect::edgeflags::{self, Request},
    hub::{Cue, Line, Version},
    sync::{Context, Fresh, Tracker, Trouble, Values},
    tail::Eval,
    telemetry::METRICS,
};

/// The SDK waits 10 s for an answer.
const SNAPSHOT_PATIENCE: Duration = Duration::from_secs(5);
/// For a client that was already told that there are no values. A ping may be next in line.
const SHORT_PATIENCE: Duration = Duration::from_millis(250);

pub fn admit(server: &Server, request: &Parts) -> Result<Decision, Refusal> {
    let caller = credentials::client(server, request)?;
    let reply = websocket::handshake(request)?;
    let ticket = subscribe::ticket(server, true)?;
    Ok(Decision::Upgrade(reply, Box::new(Upgrade::Values(caller, ticket))))
}

struct Session {
    server: Arc<Server>,
    socket: Socket,
    caller: Caller,
    line: Line,
    tracker: Tracker,
    sent: Arc<Values>,
    /// What was queued covers every change up to this.
    covered: Version,
    owes_snapshot: bool,
    /// Its last answer was that the flag API gave no values.
    was_turned_away: bool,
    /// While a request waits for its answer, later ones are not read.
    answer_due: Option<Instant>,
}

pub fn serve(
    socket: Socket,
    caller: Caller,
    ticket: StreamTicket,
    server: Arc<Server>,
) -> impl Future<Output = ()> {
    let mut session = Box::new(Session {
        line: Line::open(&server.hub, caller.environment.clone(), caller.key),
        tracker: server.supplies.track(&caller.environment),
        server,
        socket,
        caller,
        sent: Arc::default(),
        covered: 0,
        owes_snapshot: false,
        was_turned_away: false,
        answer_due: None,
    });
    async move {
        let ending = loop {
            if let Err(ending) = session.step().await {
                break ending;
            }
        };
        match ending {
            Ending::Left => METRICS.streams_left.inc(),
            Ending::Stalled => METRICS.streams_stalled.inc(),
            _ => METRICS.streams_ended.inc(),
        }
        Box::pin(session.into_socket().close(ending, Some(ticket))).await;
    }
}

impl Session {
    async fn step(&mut self) -> Result<(), Ending> {
        let overdue = async {
            let Some(due) = self.answer_due else { return pending().await };
            sleep_until(due).await;
        };
        tokio::select! {
            biased;
            cue = self.line.next() => obey(cue, &mut self.tracker)?,
            request = self.socket.listen(self.answer_due.is_none()) => {
                if let Some(request) = request? {
                    self.answer(request);
                }
            }
            outcome = self.tracker.next() => match outcome {
                Ok(fresh) => self.push(fresh),
                Err(trouble) => self.explain(trouble),
            },
            () = overdue => self.explain(Trouble::FlagApiFailed),
        }
        // The hub is heard during a slow write, or its notices would pile up.
        let mut flushing = pin!(self.socket.flush());
        loop {
            tokio::select! {
                biased;
                flushed = &mut flushing => break flushed?,
                cue = self.line.next() => obey(cue, &mut self.tracker)?,
            }
        }
        if self.tracker.is_evaluating() {
            self.line.written(self.covered);
        } else {
            self.line.owes_nothing();
        }
        Ok(())
    }

    fn answer(&mut self, request: Request) {
        match request {
            Request::Ping => self.socket.queue(edgeflags::PONG),
            Request::Subscribe { env: Some(name), .. } if !self.is_own(&name) => {
                self.socket.complain(
                    "wrong_environment",
                    "this client key belongs to another environment",
                );
            }
            Request::Subscribe { context, .. } | Request::UpdateContext { context } => {
                self.set_context(context.unwrap_or_default());
            }
        }
    }

    fn is_own(&self, name: &str) -> bool {
        name.is_empty() || self.server.access.current().is_called(&self.caller.environment, name)
    }

    fn set_context(&mut self, fields: Map<String, Value>) {
        match Context::new(fields) {
            Ok(context) => self.tracker.set_context(context),
            Err(cause) => return self.socket.complain("invalid_message", cause),
        }
        self.owes_snapshot = true;
        self.answer_due = Some(
            Instant::now() + if self.was_turned_away { SHORT_PATIENCE } else { SNAPSHOT_PATIENCE },
        );
    }

    fn push(&mut self, fresh: Fresh) {
        (self.answer_due, self.was_turned_away) = (None, false);
        let diff = if std::mem::take(&mut self.owes_snapshot) {
            self.socket.queue(edgeflags::snapshot(fresh.values.entries()));
            self.tracker.deletions(&fresh.values, &self.sent)
        } else {
            edgeflags::diff(fresh.values.changes_since(&self.sent))
        };
        diff.into_iter().for_each(|diff| self.socket.queue(diff));
        self.show_in_tail(&fresh);
        (self.sent, self.covered) = (fresh.values, fresh.version);
    }

    /// A client that has values keeps them through an outage, and is told nothing.
    fn explain(&mut self, trouble: Trouble) {
        let (code, message) = match (trouble, self.answer_due.take()) {
            (Trouble::NoEvaluator, _) => {
                ("no_evaluator", "the config file gives this environment no evaluator")
            }
            (Trouble::ContextRefused(version), _) => {
                self.covered = self.covered.max(version);
                ("context_refused", "the flag API answered 400 for this context")
            }
            (Trouble::FlagApiFailed, Some(_)) => (
                "flag_api_unavailable",
                "the flag API gave no values; a snapshot follows when it does",
            ),
            (Trouble::FlagApiFailed, None) => return,
        };
        self.was_turned_away = trouble == Trouble::FlagApiFailed;
        self.socket.complain(code, message);
    }

    fn show_in_tail(&self, fresh: &Fresh) {
        let Some(tail) = self.server.tail.as_ref().filter(|tail| tail.viewers() > 0) else {
            return;
        };
        tail.evaluated(fresh.values.outcomes().len(), || {
            let environment = self.server.access.current().label(&self.caller.environment);
            let common =
                Eval::begin(&self.caller.hint, &fresh.context.summary(), &environment, fresh.took);
            fresh
                .values
                .outcomes()
                .map(move |outcome| common.of(&outcome.name, outcome.reason, outcome.shown()))
        });
    }

    /// Leaves the hub, so that a slow goodbye holds no acknowledgement back.
    fn into_socket(self) -> Socket {
        self.socket
    }
}

fn obey(cue: Cue, tracker: &mut Tracker) -> Result<(), Ending> {
    match cue {
        Cue::Change { version, latest } => tracker.hear_of_change(version, latest),
        Cue::End => return Err(Ending::GoingAway),
        Cue::KeyRemoved => return Err(Ending::KeyRemoved),
    }
    Ok(())
}
