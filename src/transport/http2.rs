//! An HTTP/2 connection. Its task reads the requests, sends the replies, and flushes the events
//! that a [`pool`] has queued on its streams.

pub mod link;
pub mod pool;
mod reply;
mod writer;

use std::{
    future::poll_fn,
    net::IpAddr,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use futures_util::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};
use h2::{Reason, RecvStream, server::SendResponse};
use http::Request;
use link::{Chunk, PoolLink};
use pool::Pool;
use tokio::{
    task::coop::unconstrained,
    time::{Instant, Sleep, sleep_until, timeout_at},
};
use tracing::warn;

use super::{
    config::{IDLE_DEADLINE, MAX_HEAD_BYTES},
    connection::{Activity, Connection},
    handler::{Peer, Response},
    shared::Shared,
    turn,
};
use crate::support::mailbox::Mailbox;

/// A proxy puts many clients on one connection.
const MAX_STREAMS: u32 = 10_000;
/// Requests that are being answered. Each may hold a body.
const MAX_PENDING_REPLIES: usize = 1024;
/// Requests that were cancelled before we saw them, as when a proxy loses many clients at once.
const MAX_EARLY_RESETS: usize = 1024;
const REQUESTS_PER_TURN: usize = 256;
/// Between the GOAWAY to an idle connection and closing it.
const CLOSE_AFTER_GOAWAY: Duration = Duration::from_secs(2);

/// It must run as a task of its own, because it keeps that task's waker.
pub async fn serve(
    connection: Connection,
    address: IpAddr,
    head_deadline: Instant,
    shared: Arc<Shared>,
) {
    let activity = connection.activity();
    let handshake = h2::server::Builder::new()
        .max_concurrent_streams(MAX_STREAMS)
        .max_header_list_size(MAX_HEAD_BYTES as u32)
        .max_pending_accept_reset_streams(MAX_EARLY_RESETS)
        // h2 ends a connection whose lifetime total of small frames or stream errors is too high.
        // Refused requests add to both, and on a proxy's connection others would pay for them.
        // Every body is read or discarded at once, and the window bounds what can wait.
        .data_frame_budget(usize::MAX / 2)
        .max_local_error_reset_streams(None)
        .handshake(connection);
    let Ok(Ok(h2)) = Box::pin(timeout_at(head_deadline, handshake)).await else { return };
    let mut connection = Http2Connection {
        h2,
        address,
        activity,
        shared_pool: None,
        own_pool: None,
        replies: FuturesUnordered::new(),
        goaway_at: shared.hub.connection_age().map(|age| Instant::now() + age),
        idle_until: Some(head_deadline),
        sent_goaway: false,
        // One that comes during a drain has nowhere else to go, and would come straight back.
        drain: (!shared.lifecycle.is_draining())
            .then(|| unconstrained(shared.lifecycle.drain_began()).boxed()),
        hears_of_drain: false,
        timer: Box::pin(sleep_until(head_deadline)),
        shared,
    };
    while poll_fn(|cx| connection.poll_once(cx)).await == PollOutcome::Busy {
        tokio::task::yield_now().await;
    }
    connection.links().for_each(PoolLink::close);
    // This resets the open streams, and so tells the pools of them.
    drop(connection.h2);
    if let Some((_, pool)) = &mut connection.own_pool {
        pool.take_events();
    }
}

struct Http2Connection {
    shared: Arc<Shared>,
    h2: h2::server::Connection<Connection, Chunk>,
    address: IpAddr,
    activity: Arc<Activity>,
    /// For its first stream.
    shared_pool: Option<Arc<PoolLink>>,
    /// For further streams.
    own_pool: Option<(Arc<PoolLink>, Box<Pool>)>,
    replies: FuturesUnordered<BoxFuture<'static, ()>>,
    goaway_at: Option<Instant>,
    /// `None` while it has a stream or a request.
    idle_until: Option<Instant>,
    sent_goaway: bool,
    /// Resolves when the node begins to drain.
    drain: Option<BoxFuture<'static, ()>>,
    hears_of_drain: bool,
    timer: Pin<Box<Sleep>>,
}

#[derive(PartialEq)]
enum PollOutcome {
    Busy,
    Closed,
}

impl Http2Connection {
    /// Whatever is queued in h2 after it was polled wakes this task again.
    fn poll_once(&mut self, cx: &mut Context<'_>) -> Poll<PollOutcome> {
        let is_pool_busy =
            self.own_pool.as_mut().is_some_and(|(_, pool)| pool.poll_once(cx).is_ready());
        let mut requests = 0;
        while requests < REQUESTS_PER_TURN {
            match self.h2.poll_accept(cx) {
                Poll::Ready(Some(Ok((request, respond)))) => self.answer(request, respond, cx),
                Poll::Ready(Some(Err(cause))) if cause.is_library() && self.has_streams() => {
                    warn!(%cause, "closing an HTTP/2 connection that broke the protocol, with its streams");
                    return Poll::Ready(PollOutcome::Closed);
                }
                Poll::Ready(_) => return Poll::Ready(PollOutcome::Closed),
                Poll::Pending => break,
            }
            requests += 1;
        }
        while !self.replies.is_empty() && self.replies.poll_next_unpin(cx).is_ready() {}
        self.links().for_each(PoolLink::report_writes);

        if self.is_overdue(cx) {
            Poll::Ready(PollOutcome::Closed)
        } else if !is_pool_busy && requests < REQUESTS_PER_TURN {
            Poll::Pending
        } else {
            Poll::Ready(PollOutcome::Busy)
        }
    }

    fn answer(
        &mut self,
        request: Request<RecvStream>,
        mut respond: SendResponse<Chunk>,
        cx: &Context<'_>,
    ) {
        turn::count_request();
        self.idle_until = None;
        let (request, body) = request.into_parts();
        let shared = Arc::clone(&self.shared);
        let head_only = request.method == http::Method::HEAD;
        let peer = Peer { address: self.address, pins_connection: !self.has_streams() };
        match shared.handler.handle(&request, peer) {
            Response::EventStream(admission) => {
                self.link_for_new_stream(cx).open(admission, respond)
            }
            _ if self.replies.len() >= MAX_PENDING_REPLIES => {
                respond.send_reset(Reason::REFUSED_STREAM)
            }
            Response::Reply(ready) => {
                self.replies.push(reply::send(shared, respond, ready, head_only).boxed())
            }
            Response::Deferred(work) => self
                .replies
                .push(reply::send_deferred(shared, respond, work, body, head_only).boxed()),
            // Only an HTTP/1.1 request is ever granted one.
            Response::WebSocket(..) => respond.send_reset(Reason::HTTP_1_1_REQUIRED),
        }
    }

    fn link_for_new_stream(&mut self, cx: &Context<'_>) -> &Arc<PoolLink> {
        let link = |pool: &Mailbox<_>| {
            PoolLink::new(pool.clone(), cx.waker().clone(), Arc::clone(&self.activity))
        };
        let first = self.shared_pool.get_or_insert_with(|| link(self.shared.http2_pools.next()));
        if !first.has_streams() {
            return first;
        }
        let (further, _) = self.own_pool.get_or_insert_with(|| {
            // For the new pool's first poll.
            cx.waker().wake_by_ref();
            let inbox = Mailbox::default();
            (link(&inbox), Box::new(Pool::for_one_connection(&self.shared.hub, inbox)))
        });
        further
    }

    fn links(&self) -> impl Iterator<Item = &PoolLink> {
        let further = self.own_pool.as_ref().map(|(link, _)| &**link);
        self.shared_pool.as_deref().into_iter().chain(further)
    }

    fn has_streams(&self) -> bool {
        self.links().any(PoolLink::has_streams)
    }

    /// Sends GOAWAY on a connection that is old or idle, or whose node is draining. Its open
    /// streams go on.
    fn is_overdue(&mut self, cx: &mut Context<'_>) -> bool {
        // This task's waker never changes, so one poll is enough to be woken.
        let must_poll = !std::mem::replace(&mut self.hears_of_drain, true)
            || self.shared.lifecycle.is_draining();
        if self.drain.take_if(|drain| must_poll && drain.poll_unpin(cx).is_ready()).is_some()
            && !self.sent_goaway
        {
            self.goaway_at = Some(Instant::now());
        }
        let is_idle = !self.has_streams() && self.replies.is_empty();
        self.idle_until =
            is_idle.then(|| self.idle_until.unwrap_or_else(|| Instant::now() + IDLE_DEADLINE));
        loop {
            let deadline = self.idle_until.into_iter().chain(self.goaway_at).min();
            let Some(deadline) = deadline else { return false };
            if self.timer.deadline() != deadline {
                self.timer.as_mut().reset(deadline);
            }
            if self.timer.as_mut().poll(cx).is_pending() {
                return false;
            }
            if std::mem::replace(&mut self.sent_goaway, true) {
                return true;
            }
            self.h2.graceful_shutdown();
            cx.waker().wake_by_ref();
            self.goaway_at = None;
            self.idle_until = is_idle.then(|| Instant::now() + CLOSE_AFTER_GOAWAY);
        }
    }
}
