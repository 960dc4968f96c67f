//! An HTTP/2 request that gets a reply, not a stream.

use std::{future::poll_fn, sync::Arc};

use futures_util::{TryStreamExt, stream};
use h2::{RecvStream, server::SendResponse};
use http::{Response, header};

use super::link::Chunk;
use crate::transport::{
    handler::{BodyBrokeOff, DeferredReply, Reply},
    shared::Shared,
};

pub async fn send_deferred(
    shared: Arc<Shared>,
    respond: SendResponse<Chunk>,
    reply: DeferredReply,
    mut body: RecvStream,
    head_only: bool,
) {
    let pieces = stream::poll_fn(move |cx| {
        body.poll_data(cx).map(|piece| {
            piece.map(|piece| {
                piece.and_then(|bytes| {
                    body.flow_control().release_capacity(bytes.len()).map(|()| bytes)
                })
            })
        })
    });
    let reply = reply(Box::pin(pieces.map_err(|_| BodyBrokeOff))).await;
    send(shared, respond, reply, head_only).await;
}

/// Hands h2 only what the client's window takes, because h2 would queue without limit.
pub async fn send(
    shared: Arc<Shared>,
    mut respond: SendResponse<Chunk>,
    reply: Reply,
    head_only: bool,
) {
    let (mut head, mut body) = reply.into_parts();
    head.headers.remove(header::CONNECTION);
    let has_body = !head_only && !body.is_empty();
    let sending = async {
        let mut send = respond.send_response(Response::from_parts(head, ()), !has_body).ok()?;
        send.reserve_capacity(if has_body { body.len() } else { return None });
        while !body.is_empty() {
            let room = poll_fn(|cx| send.poll_capacity(cx)).await?.ok()?;
            let piece = body.split_to(room.min(body.len()));
            send.send_data(piece.into(), body.is_empty()).ok()?;
        }
        Some(())
    };
    tokio::time::timeout(shared.config.write_timeout, sending).await.ok();
}
