//! `/stream/tail` for operators, and `/stream/tail/events` for the flag API.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::Stream;
use http::{StatusCode, request::Parts};
use serde_json::json;

use super::{
    Server, body, credentials,
    reply::{self, Refusal, Reply},
    routes::{Decision, Exchange, not_found},
    websocket::{self, Ending, Heard, Socket, Upgrade},
};
use crate::tail::{self, MAX_BATCH_BYTES, Request, Tail, Viewer};

pub fn of(server: &Server) -> Result<&Arc<Tail>, Refusal> {
    let is_off = || not_found("the tail and the console are off; set FLAGCAST_ADMIN_TOKEN");
    server.tail.as_ref().ok_or_else(is_off)
}

/// A viewer is no stream: it gets in when the node is full, and no drain waits for it.
pub fn admit_viewer(server: &Server, request: &Parts) -> Result<Decision, Refusal> {
    credentials::admin(server, request)?;
    let reply = websocket::handshake(request)?;
    let viewer = Viewer::new(of(server)?).ok_or_else(|| {
        reply::unavailable("too_many_streams", "this node has 64 viewers already")
    })?;
    Ok(Decision::Upgrade(reply, Box::new(Upgrade::Tail(Box::new(viewer)))))
}

pub async fn serve(mut socket: Socket, mut viewer: Box<Viewer>, server: Arc<Server>) {
    let mut stopped = server.stopped.subscribe();
    let ending = loop {
        let outcome = tokio::select! {
            heard = socket.listen(true) => answer(&mut socket, &mut viewer, heard).await,
            message = viewer.next() => socket.send(message).await,
            _ = stopped.changed() => Err(Ending::GoingAway),
        };
        if let Err(ending) = outcome {
            break ending;
        }
    };
    drop(viewer);
    socket.close(ending, None).await;
}

async fn answer(
    socket: &mut Socket,
    viewer: &mut Viewer,
    heard: Result<Heard<Request>, Ending>,
) -> Result<(), Ending> {
    match heard? {
        Heard::PingDue => socket.ping().await,
        Heard::Malformed(cause) => socket.complain("invalid_message", &cause).await,
        Heard::Request(request) => match viewer.obey(request) {
            Some(answer) => socket.send(answer).await,
            None => Ok(()),
        },
    }
}

pub fn admit_events(server: &Server, request: &Parts) -> Result<Decision, Refusal> {
    credentials::publisher(server, request)?;
    body::check_length(request, MAX_BATCH_BYTES).map_err(Reply::from)?;
    Ok(Decision::Exchange(Exchange::TailEvents))
}

pub async fn take_events<E>(server: &Server, body: impl Stream<Item = Result<Bytes, E>>) -> Reply {
    let taken = async {
        let body = body::collect(body, MAX_BATCH_BYTES).await.map_err(Reply::from)?;
        let events = tail::read_batch(&body, &server.access.current()).map_err(body::invalid)?;
        let tail = of(server)?;
        let viewers = tail.viewers();
        if viewers > 0 {
            tail.posted(events);
        }
        Ok::<_, Refusal>(reply::json(StatusCode::OK, json!({ "viewers": viewers })))
    };
    taken.await.unwrap_or_else(|refusal| *refusal)
}
