//! One task per core holds all HTTP/1 streams, as plain sockets in a poll of its own.
//! A stream has no task, future or buffer.

use std::{
    future::poll_fn,
    io,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    task::{Context, Poll},
    time::Duration,
};

use mio::{Events, Registry};
use tokio::io::{Interest, unix::AsyncFd};

use super::socket::Socket;
use crate::{
    http::{subscribe::Admission, transport::Detached},
    hub::{Hub, Seat, Station},
    mailbox::Mailbox,
    tasks::Tasks,
};

const EVENTS_PER_TURN: usize = 256;

pub struct Newcomer {
    pub connection: Detached,
    pub admission: Admission,
    /// HTTP/1.0 has no chunks.
    pub chunked: bool,
}

pub struct Pools {
    doors: Vec<Mailbox<Newcomer>>,
    next: AtomicUsize,
}

impl Pools {
    pub fn start(hub: &Hub, tasks: &mut Tasks) -> io::Result<Self> {
        let cores = tokio::runtime::Handle::current().metrics().num_workers();
        let doors: Vec<_> = (0..cores).map(|_| Mailbox::default()).collect();
        for door in &doors {
            let poll = mio::Poll::new()?;
            let registry = Arc::new(poll.registry().try_clone()?);
            // SAFETY: a `mio::Poll` owns one descriptor for all its life, and we never replace it.
            #[expect(unsafe_code, reason = "tokio has no safe way to watch another poll")]
            let poll = unsafe { AsyncFd::register_with_interest(poll, Interest::READABLE) }?;
            let pool = Pool {
                station: Station::new(hub),
                door: door.clone(),
                registry,
                poll,
                events: Events::with_capacity(EVENTS_PER_TURN),
            };
            tasks.spawn(pool.run());
        }
        Ok(Self { doors, next: AtomicUsize::new(0) })
    }

    pub fn adopt(&self, newcomer: Newcomer) {
        self.doors[self.next.fetch_add(1, Ordering::Relaxed) % self.doors.len()].post(newcomer);
    }
}

struct Pool {
    station: Station<Socket>,
    door: Mailbox<Newcomer>,
    registry: Arc<Registry>,
    poll: AsyncFd<mio::Poll>,
    events: Events,
}

impl Pool {
    async fn run(mut self) -> Result<(), String> {
        loop {
            poll_fn(|cx| self.turn(cx))
                .await
                .map_err(|error| format!("cannot poll sockets: {error}"))?;
            tokio::task::yield_now().await;
        }
    }

    /// Is ready while there is more to do.
    fn turn(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.station.work(cx);
        for Newcomer { connection, admission, chunked } in self.door.take(cx) {
            let Admission { subscription, ticket } = admission;
            let registry = Arc::clone(&self.registry);
            self.station.join(subscription, |seat| {
                Socket::new(connection, ticket, chunked, registry, seat)
            });
        }
        let sockets_are_quiet = self.attend_to_sockets(cx)?;
        if self.station.rest(cx) && sockets_are_quiet { Poll::Pending } else { Poll::Ready(Ok(())) }
    }

    fn attend_to_sockets(&mut self, cx: &mut Context<'_>) -> io::Result<bool> {
        let Poll::Ready(mut ready) = self.poll.poll_read_ready_mut(cx)? else { return Ok(true) };
        match ready.get_inner_mut().poll(&mut self.events, Some(Duration::ZERO)) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => return Ok(false),
            outcome => outcome?,
        }
        if self.events.iter().count() < EVENTS_PER_TURN {
            ready.clear_ready();
        }
        for event in &self.events {
            self.station.progress(Seat::from(event.token().0 as u64), Socket::attend);
        }
        Ok(false)
    }
}
