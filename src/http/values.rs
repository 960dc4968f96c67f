//! `/stream/flags`: one client's conversation, in which it is sent the values themselves.

use std::{future::pending, sync::Arc, time::Duration};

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
    websocket::{self, Ending, Heard, Socket, Upgrade},
};
use crate::{
    dialect::edgeflags::{self, Request},
    hub::{Cue, Line, Version},
    sync::{Context, Follower, Fresh, Trouble, Values},
    tail::Eval,
    telemetry::METRICS,
};

/// The SDK waits 10 s for an answer.
const SNAPSHOT_PATIENCE: Duration = Duration::from_secs(5);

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
    follower: Follower,
    sent: Arc<Values>,
    /// What was sent covers every change up to this.
    covered: Version,
    owes_snapshot: bool,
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
        follower: server.sources.follow(&caller.environment),
        server,
        socket,
        caller,
        sent: Arc::default(),
        covered: 0,
        owes_snapshot: false,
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
            cue = self.line.next() => match cue {
                Cue::Change { version, greatest } => self.follower.hear_of_change(version, greatest),
                Cue::End => return Err(Ending::GoingAway),
                Cue::KeyRemoved => return Err(Ending::KeyRemoved),
            },
            heard = self.socket.listen(self.answer_due.is_none()) => self.answer(heard?).await?,
            outcome = self.follower.next() => match outcome {
                Ok(fresh) => self.push(fresh).await?,
                Err(trouble) => self.explain(trouble).await?,
            },
            () = overdue => self.explain(Trouble::FlagApiFailed).await?,
        }
        self.line.written(if self.follower.is_evaluating() { self.covered } else { Version::MAX });
        Ok(())
    }

    async fn answer(&mut self, heard: Heard<Request>) -> Result<(), Ending> {
        match heard {
            Heard::PingDue => {
                self.socket.ping().await.inspect(|()| METRICS.heartbeats_written.inc())
            }
            Heard::Malformed(cause) => self.socket.complain("invalid_message", &cause).await,
            Heard::Request(Request::Ping) => self.socket.send(edgeflags::PONG).await,
            Heard::Request(Request::Subscribe { env: Some(name), .. }) if !self.is_own(&name) => {
                let message = "this client key belongs to another environment";
                self.socket.complain("wrong_environment", message).await
            }
            Heard::Request(
                Request::Subscribe { context, .. } | Request::UpdateContext { context },
            ) => self.set_context(context.unwrap_or_default()).await,
        }
    }

    fn is_own(&self, name: &str) -> bool {
        name.is_empty() || self.server.access.current().is_called(&self.caller.environment, name)
    }

    async fn set_context(&mut self, fields: Map<String, Value>) -> Result<(), Ending> {
        match Context::new(fields) {
            Ok(context) => self.follower.set_context(context),
            Err(cause) => return self.socket.complain("invalid_message", cause).await,
        }
        self.owes_snapshot = true;
        self.answer_due = Some(Instant::now() + SNAPSHOT_PATIENCE);
        Ok(())
    }

    async fn push(&mut self, fresh: Fresh) -> Result<(), Ending> {
        self.answer_due = None;
        let diff = if std::mem::take(&mut self.owes_snapshot) {
            self.socket.send(edgeflags::snapshot(fresh.values.entries())).await?;
            METRICS.events_written.inc();
            self.follower.deletions(&fresh.values, &self.sent)
        } else {
            edgeflags::diff(fresh.values.changes_since(&self.sent))
        };
        if let Some(diff) = diff {
            self.socket.send(diff).await?;
            METRICS.events_written.inc();
        }
        self.show_in_tail(&fresh);
        (self.sent, self.covered) = (fresh.values, fresh.version);
        Ok(())
    }

    /// A client that has values keeps them through an outage, and is told nothing.
    async fn explain(&mut self, trouble: Trouble) -> Result<(), Ending> {
        let (code, message) = match (trouble, self.answer_due.take()) {
            (Trouble::NoEvaluator, _) => {
                ("no_evaluator", "the config file gives this environment no evaluator")
            }
            (Trouble::FlagApiFailed, Some(_)) => (
                "flag_api_unavailable",
                "the flag API gave no values; a snapshot follows when it does",
            ),
            (Trouble::FlagApiFailed, None) => return Ok(()),
        };
        self.socket.complain(code, message).await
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
