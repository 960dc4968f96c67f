//! One task per core and environment holds the WebSockets that get values. A client has no task of its
//! own, so however many wait to be evaluated, other environments wait for one turn.

use std::{
    collections::{HashMap, VecDeque},
    future::poll_fn,
    task::{Context, Poll},
    time::Duration,
};

use futures_util::{StreamExt, stream::BoxStream};
use tokio::task::{JoinSet, coop::unconstrained};

use super::{socket::WebSocket, writer::WebSocketWriter};
use crate::{
    hub::{Hub, Shard, SubscriberId},
    support::{mailbox::Mailbox, tasks::Tasks},
    transport::{capacity::StreamTicket, subscriber_waker, turn::Turn},
    values::ValuesSession,
};

/// Few, because each may need a long evaluation.
const WRITES_PER_STEP: usize = 16;
const SHORTEST_TURN: Duration = Duration::from_millis(1);

pub struct NewSocket {
    pub socket: WebSocket,
    pub session: ValuesSession,
    pub ticket: StreamTicket,
}

/// Returns where to hand sockets in. Only a configured key leads here, so the pools can stay for good.
pub fn start(hub: &Hub, tasks: &mut Tasks) -> Mailbox<NewSocket> {
    let (hub, inbox) = (hub.clone(), Mailbox::<NewSocket>::default());
    let cores = tokio::runtime::Handle::current().metrics().num_workers();
    let arrivals = inbox.clone();
    tasks.spawn(async move {
        let (mut inboxes, mut pools, mut count) = (HashMap::new(), JoinSet::new(), 0);
        loop {
            let sockets = tokio::select! {
                sockets = arrivals.receive() => sockets,
                Some(Err(error)) = pools.join_next() => return Err(format!("a pool of WebSockets failed: {error}")),
            };
            for new in sockets {
                count += 1;
                let place = (new.session.subscription().key, count % cores);
                let spawn = || Pool::spawn(&hub, new.session.rule_updates(), &mut pools);
                inboxes.entry(place).or_insert_with(spawn).post(new);
            }
        }
    });
    inbox
}

struct Pool {
    shard: Shard<WebSocketWriter>,
    inbox: Mailbox<NewSocket>,
    /// Subscribers whose socket or session has something new.
    woken: Mailbox<SubscriberId>,
    ready: VecDeque<SubscriberId>,
    /// The pool hears of new rules for all its sessions, which is far cheaper than a wake for each.
    rule_updates: BoxStream<'static, ()>,
    /// Subscribers that may not have seen the last rules.
    outdated: VecDeque<SubscriberId>,
}

impl Pool {
    fn spawn(
        hub: &Hub,
        rule_updates: BoxStream<'static, ()>,
        pools: &mut JoinSet<()>,
    ) -> Mailbox<NewSocket> {
        let (inbox, woken, ready, outdated) = <(Mailbox<_>, _, _, _)>::default();
        let mut pool = Self {
            shard: Shard::new(hub),
            inbox: inbox.clone(),
            woken,
            ready,
            rule_updates,
            outdated,
        };
        // It bounds its own turns. tokio's budget would leave sockets unserved in the middle of one.
        pools.spawn(unconstrained(async move {
            let mut turn = Turn::of_at_least(SHORTEST_TURN);
            loop {
                poll_fn(|cx| pool.poll_once(cx)).await;
                turn.yield_if_over().await;
            }
        }));
        inbox
    }

    /// Is ready while there is more to do.
    fn poll_once(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.shard.work(cx, WRITES_PER_STEP);
        for NewSocket { socket, session, ticket } in self.inbox.take(cx) {
            self.shard.join(session.subscription(), |id| {
                self.ready.push_back(id);
                WebSocketWriter::new(
                    socket,
                    session,
                    ticket,
                    subscriber_waker::new(id, &self.woken),
                )
            });
        }
        self.ready.extend(self.woken.take(cx));
        for id in self.ready.drain(..self.ready.len().min(WRITES_PER_STEP)) {
            self.shard.progress(id, WebSocketWriter::on_wake);
        }
        // A pass is never restarted, or a run of changes would keep its last subscribers waiting.
        while self.outdated.is_empty()
            && self.rule_updates.poll_next_unpin(cx) == Poll::Ready(Some(()))
        {
            self.outdated = self.shard.ids().into();
        }
        let is_updating = !self.outdated.is_empty();
        for id in self.outdated.drain(..self.outdated.len().min(WRITES_PER_STEP)) {
            self.shard.progress(id, WebSocketWriter::poll);
        }
        if self.shard.end_turn(cx) && self.ready.is_empty() && !is_updating {
            (self.ready, self.outdated) = Default::default();
            Poll::Pending
        } else {
            Poll::Ready(())
        }
    }
}
