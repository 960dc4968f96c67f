//! An HTTP/1 connection. hyper reads every request. When one is for a stream, we take the socket
//! back and hand it to a pool, because hyper does not say when a write has succeeded.

use std::{convert::Infallible, future::poll_fn, net::IpAddr, pin::pin, sync::Arc, task::Poll};

use futures_util::{FutureExt, TryStreamExt};
use http::{Request, Version, header};
use http_body_util::{BodyExt, Full};
use hyper::{body::Incoming, server::conn::http1::Builder, service::service_fn};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

use super::{
    config::{HEAD_DEADLINE, IDLE_DEADLINE, MAX_HEAD_BYTES},
    connection::Connection,
    handler::{Admission, BodyBrokeOff, Peer, Reply, Response, WebSocketClient, WithHeader},
    pool::NewStream,
    shared::Shared,
    turn, websocket,
};

/// How the handler tells the connection's loop where things stand.
enum Phase {
    /// A request's head is due by then.
    Reading(Instant),
    /// The handler has deadlines of its own.
    Handling,
    Answered(Instant),
    Streaming(Admission, Version),
    /// hyper lets go of the connection once it has sent the reply.
    Upgrading(Box<WebSocketClient>),
}

enum Outcome {
    Closed,
    TimedOut,
    Stream,
}

pub async fn serve(
    connection: Connection,
    address: IpAddr,
    head_deadline: Instant,
    shared: Arc<Shared>,
) {
    let activity = connection.activity();
    let phase = Mutex::new(Phase::Reading(head_deadline));
    let service = service_fn(|request| {
        let reply = handle(&shared, &phase, request, address);
        reply.map(|reply| Ok::<_, Infallible>(reply.map(Full::new))).boxed()
    });
    let mut connection = Builder::new()
        .max_header_size(MAX_HEAD_BYTES)
        .header_read_timeout(None)
        // A publisher that shuts its side after the body still wants its answer.
        .half_close(true)
        // Spares each answer a copy of its body.
        .writev(true)
        .serve_connection(TokioIo::new(connection), service);

    let mut timer = pin!(sleep_until(head_deadline));
    let outcome = poll_fn(|cx| {
        // hyper is done once its last answer is in its buffer. Polling it again sends the rest.
        if let Poll::Ready(result) = connection.poll_without_shutdown(cx)
            && (result.is_err() || activity.is_flushed())
        {
            return Poll::Ready(Outcome::Closed);
        }
        let mut phase = phase.lock();
        if matches!(*phase, Phase::Answered(_)) && activity.has_read_since_write() {
            *phase = Phase::Reading(Instant::now() + HEAD_DEADLINE);
        }
        let deadline = match *phase {
            // Or an earlier, pipelined response would be cut short.
            Phase::Streaming(..) if activity.is_flushed() => return Poll::Ready(Outcome::Stream),
            Phase::Streaming(..) | Phase::Upgrading(_) => timer.deadline(),
            Phase::Handling => return Poll::Pending,
            Phase::Reading(deadline) => deadline,
            Phase::Answered(at) => at + IDLE_DEADLINE,
        };
        if timer.deadline() != deadline {
            timer.as_mut().reset(deadline);
        }
        timer.as_mut().poll(cx).map(|()| Outcome::TimedOut)
    })
    .await;

    let (mut connection, unread) = {
        let parts = connection.into_parts();
        (parts.io.into_inner(), parts.read_buf)
    };
    match (outcome, phase.into_inner()) {
        (Outcome::Stream, Phase::Streaming(admission, version)) => {
            if let Ok(connection) = connection.detach() {
                shared.http1_pools.next().post(NewStream {
                    connection,
                    admission,
                    chunked: version != Version::HTTP_10,
                });
            }
        }
        (Outcome::Closed, Phase::Upgrading(upgrade)) => {
            Box::pin(websocket::hand_over(*upgrade, connection, unread, &shared)).await;
        }
        (Outcome::Closed, _) => Box::pin(connection.linger()).await,
        _ => {}
    }
}

async fn handle(
    shared: &Shared,
    phase: &Mutex<Phase>,
    request: Request<Incoming>,
    address: IpAddr,
) -> Reply {
    turn::count_request();
    let (request, body) = request.into_parts();
    let reply = match shared.handler.handle(&request, Peer { address, pins_connection: true }) {
        Response::Reply(reply) => reply,
        Response::WebSocket(reply, upgrade) => {
            *phase.lock() = Phase::Upgrading(upgrade);
            return reply;
        }
        Response::Deferred(reply) => {
            *phase.lock() = Phase::Handling;
            reply(Box::pin(body.into_data_stream().map_err(|_| BodyBrokeOff))).await
        }
        Response::EventStream(admission) => {
            *phase.lock() = Phase::Streaming(admission, request.version);
            std::future::pending().await
        }
    };
    *phase.lock() = Phase::Answered(Instant::now());
    // So that a proxy sends its next request to another node.
    if shared.lifecycle.is_draining() { reply.with(header::CONNECTION, "close") } else { reply }
}
