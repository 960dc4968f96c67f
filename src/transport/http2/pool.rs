//! The hub's side of HTTP/2 streams. A pool queues their events, and hears from each connection's
//! task when those are written.
//!
//! A browser has one stream on its connection, and a shard for each would cost more than the
//! write. So a connection's first stream joins one of the pools that all share. A proxy's further
//! streams get a pool of their connection's own, so that their events leave in a few large writes.

use std::{
    future::poll_fn,
    task::{Context, Poll},
};

use h2::server::SendResponse;

use super::{
    link::{Chunk, OpenStream, StreamEvent, StreamKey},
    writer::Http2Writer,
};
use crate::{
    hub::{Hub, Shard},
    support::{mailbox::Mailbox, tasks::Tasks},
    transport::{
        handler::{Admission, stream_head},
        pool_inboxes::PoolInboxes,
        turn::Turn,
    },
};

/// Each of these wakes a connection, which then makes a system call.
const SHARED_WRITES_PER_TURN: usize = 32;
const OWN_WRITES_PER_TURN: usize = 1024;

pub struct Pool {
    shard: Shard<Http2Writer>,
    inbox: Mailbox<StreamEvent>,
    writes_per_turn: usize,
    streams_opened: u32,
}

pub fn start_shared(hub: &Hub, tasks: &mut Tasks) -> PoolInboxes<StreamEvent> {
    let inboxes = PoolInboxes::for_each_core();
    for inbox in inboxes.all() {
        let mut pool = Pool::new(hub, inbox.clone(), SHARED_WRITES_PER_TURN);
        tasks.spawn(async move {
            let mut turn = Turn::default();
            loop {
                poll_fn(|cx| pool.poll_once(cx)).await;
                turn.yield_if_over().await;
            }
        });
    }
    inboxes
}

impl Pool {
    /// Its connection's task polls it.
    pub fn for_one_connection(hub: &Hub, inbox: Mailbox<StreamEvent>) -> Self {
        Self::new(hub, inbox, OWN_WRITES_PER_TURN)
    }

    fn new(hub: &Hub, inbox: Mailbox<StreamEvent>, writes_per_turn: usize) -> Self {
        Self { shard: Shard::new(hub), inbox, writes_per_turn, streams_opened: 0 }
    }

    /// Is ready while there is more to do. Its inbox wakes it only when there is not, or the first
    /// connection to report would start the next turn before the others had theirs.
    pub fn poll_once(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.shard.work(cx, self.writes_per_turn);
        self.take_events();
        if self.shard.end_turn(cx) { self.inbox.poll_ready(cx) } else { Poll::Ready(()) }
    }

    pub fn take_events(&mut self) {
        for event in self.inbox.take_now() {
            match event {
                StreamEvent::Opened(new) => self.open(*new),
                StreamEvent::MaybeOver(id) => self.shard.progress(id, Http2Writer::check_if_over),
                StreamEvent::Written(to) => self.shard.progress(to.id, |it| it.confirm(to)),
            }
        }
    }

    /// The head is sent from here, so that a client that has it is a subscriber.
    fn open(
        &mut self,
        (admission, mut respond, open): (Admission, SendResponse<Chunk>, OpenStream),
    ) {
        let Admission { subscription, ticket, headers } = admission;
        let Ok(send) = respond.send_response(stream_head(headers), false) else { return };
        self.streams_opened = self.streams_opened.wrapping_add(1);
        let number = self.streams_opened;
        self.shard.join(subscription, |id| {
            Http2Writer::new(send, StreamKey { id, number }, open, ticket)
        });
    }
}
