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
    websocket::{self, Ending, Socket, Upgrade},
};
use crate::tail::{self, MAX_BATCH_BYTES, Tail, Viewer};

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
    let mut step = async || {
        tokio::select! {
            request = socket.listen(true) => {
                if let Some(answer) = request?.and_then(|request| viewer.obey(request)) {
                    socket.queue(answer);
                }
            }
            message = viewer.next() => socket.queue(message),
            _ = stopped.changed() => return Err(Ending::GoingAway),
        }
        socket.flush().await
    };
    let ending = loop {
        if let Err(ending) = step().await {
            break ending;
        }
    };
    drop(viewer);
    socket.close(ending, None).await;
}

pub fn admit_events(server: &Server, request: &Parts) -> Result<Decision, Refusal> {
    credentials::publisher(server, request)?;
    body::check_length(request, MAX_BATCH_BYTES).map_err(Reply::from)?;
    Ok(Decision::Exchange(Exchange::TailEvents))
}

pub async fn take_events<E>(server: &Server, body: impl Stream<Item = Result<Bytes, E>>) -> Reply {
    let taken = async {
        let body = body::collect(body, MAX_BATCH_BYTES).await.map_err(Reply::from)?;
        let events = tail::read_batch(&body).map_err(body::invalid)?;
        let tail = of(server)?;
        let viewers = tail.viewers();
        if viewers > 0 {
            tail.posted(events, &server.access.current());
        }
        Ok::<_, Refusal>(reply::json(StatusCode::OK, json!({ "viewers": viewers })))
    };
    taken.await.unwrap_or_else(|refusal| *refusal)
}
