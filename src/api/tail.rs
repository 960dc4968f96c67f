//! `/stream/tail` for operators, and `/stream/tail/events` for the flag API.

use std::sync::Arc;

use http::StatusCode;
use serde_json::json;

use super::{
    body,
    call::{Answer, Call},
    reply::{self, Refusal},
};
use crate::{
    access::Access,
    console::{MAX_BATCH_BYTES, Tail, Viewer, read_batch},
    transport::{Body, Reply, Response, WebSocketClient},
};

pub fn require<'a>(call: &'a Call) -> Result<&'a Arc<Tail>, Refusal> {
    let is_off = || {
        reply::not_found("the tail, the console and /admin are off; set FLAGCAST_ADMIN_TOKEN")
            .into()
    };
    call.services.tail.as_ref().ok_or_else(is_off)
}

/// A viewer is no stream: it gets in when the node is full, and no drain waits for it.
pub fn watch(call: &Call) -> Answer {
    let handshake = call.websocket_handshake()?;
    let viewer = Viewer::new(require(call)?).ok_or_else(|| {
        reply::unavailable("too_many_streams", "this node has 64 viewers already")
    })?;
    Ok(Response::WebSocket(handshake, Box::new(WebSocketClient::Viewer(viewer))))
}

pub fn post_events(call: &Call) -> Answer {
    body::check_length(call.request, MAX_BATCH_BYTES).map_err(Reply::from)?;
    let (tail, access) = (Arc::clone(require(call)?), call.services.access.current());
    Ok(Response::deferred(async move |body| {
        take_events(&tail, &access, body).await.unwrap_or_else(|refusal| *refusal)
    }))
}

async fn take_events(tail: &Tail, access: &Access, body: Body) -> Result<Reply, Refusal> {
    let body = body::collect(body, MAX_BATCH_BYTES).await.map_err(Reply::from)?;
    let events = read_batch(&body).map_err(body::invalid)?;
    let viewers = tail.viewers();
    if viewers > 0 {
        tail.posted(events, access);
    }
    Ok(reply::json(StatusCode::OK, json!({ "viewers": viewers })))
}
