//! `/stream/flags`: a WebSocket on which a client is sent the values themselves.

use super::call::{Answer, Call};
use crate::{
    access::Caller,
    transport::{Response, WebSocketClient},
    values::ValuesSession,
};

pub fn handle(call: &Call, caller: Caller) -> Answer {
    let (reply, ticket) = (call.websocket_handshake()?, call.stream_ticket()?);
    let services = call.services;
    let tracker = services.rule_sources.track(&caller.environment);
    let session =
        ValuesSession::new(caller, tracker, services.access.clone(), services.tail.clone());
    Ok(Response::WebSocket(reply, Box::new(WebSocketClient::Values(session, ticket))))
}
