//! One task per core holds all HTTP/1 streams, as plain sockets in a poll of its own.
//! A stream has no task, future or buffer.

mod writer;

use std::{
    future::poll_fn,
    io,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use mio::{Events, Registry};
use tokio::io::{Interest, unix::AsyncFd};
use writer::Http1Writer;

use super::{connection::RawConnection, handler::Admission, pool_inboxes::PoolInboxes, turn::Turn};
use crate::{
    hub::{Hub, Shard, SubscriberId},
    support::{mailbox::Mailbox, tasks::Tasks},
};

const WRITES_PER_TURN: usize = 128;
const EVENTS_PER_TURN: usize = 256;

pub struct NewStream {
    pub connection: RawConnection,
    pub admission: Admission,
    /// HTTP/1.0 has no chunks.
    pub chunked: bool,
}

pub fn start(hub: &Hub, tasks: &mut Tasks) -> io::Result<PoolInboxes<NewStream>> {
    let inboxes = PoolInboxes::for_each_core();
    for inbox in inboxes.all() {
        let poll = mio::Poll::new()?;
        let registry = Arc::new(poll.registry().try_clone()?);
        // SAFETY: a `mio::Poll` owns one descriptor for all its life, and we never replace it.
        #[expect(unsafe_code, reason = "tokio has no safe way to watch another poll")]
        let poll = unsafe { AsyncFd::register_with_interest(poll, Interest::READABLE) }?;
        let pool = Pool {
            shard: Shard::new(hub),
            inbox: inbox.clone(),
            registry,
            poll,
            events: Events::with_capacity(EVENTS_PER_TURN),
        };
        tasks.spawn(pool.run());
    }
    Ok(inboxes)
}

struct Pool {
    shard: Shard<Http1Writer>,
    inbox: Mailbox<NewStream>,
    registry: Arc<Registry>,
    poll: AsyncFd<mio::Poll>,
    events: Events,
}

impl Pool {
    async fn run(mut self) -> Result<(), String> {
        let mut turn = Turn::default();
        loop {
            poll_fn(|cx| self.poll_once(cx))
                .await
                .map_err(|error| format!("cannot poll sockets: {error}"))?;
            turn.yield_if_over().await;
        }
    }

    /// Is ready while there is more to do.
    fn poll_once(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.shard.work(cx, WRITES_PER_TURN);
        for NewStream { connection, admission, chunked } in self.inbox.take(cx) {
            let Admission { subscription, ticket, headers } = admission;
            let registry = Arc::clone(&self.registry);
            self.shard.join(subscription, |id| {
                Http1Writer::new(connection, ticket, chunked, headers.as_deref(), registry, id)
            });
        }
        let sockets_are_quiet = self.poll_sockets(cx)?;
        if self.shard.end_turn(cx) && sockets_are_quiet {
            Poll::Pending
        } else {
            Poll::Ready(Ok(()))
        }
    }

    fn poll_sockets(&mut self, cx: &mut Context<'_>) -> io::Result<bool> {
        let Poll::Ready(mut ready) = self.poll.poll_read_ready_mut(cx)? else { return Ok(true) };
        match ready.get_inner_mut().poll(&mut self.events, Some(Duration::ZERO)) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => return Ok(false),
            outcome => outcome?,
        }
        if self.events.iter().count() < EVENTS_PER_TURN {
            ready.clear_ready();
        }
        for event in &self.events {
            self.shard.progress(SubscriberId::from(event.token().0 as u64), Http1Writer::on_ready);
        }
        Ok(false)
    }
}
