//! A request, as a handler gets it.

use std::sync::Arc;

use http::{StatusCode, header, request::Parts};

use super::{
    reply::{self, Refusal},
    services::Services,
};
use crate::{
    change::EnvironmentKey,
    transport::{Peer, Reply, Response, StreamTicket, WithHeader, websocket_accept_key},
};

pub type Answer = Result<Response, Refusal>;

pub struct Call<'a> {
    pub services: &'a Arc<Services>,
    pub request: &'a Parts,
    /// As the route table has it.
    pub route_path: &'static str,
    /// What stands for the `{…}` in the route's path, still percent-encoded.
    pub parameter: &'a str,
    pub peer: Peer,
}

impl Call<'_> {
    pub fn environment_key(&self) -> Result<EnvironmentKey, Refusal> {
        EnvironmentKey::decode(self.parameter).map_err(|cause| {
            reply::error(StatusCode::BAD_REQUEST, "invalid_environment_key", cause).into()
        })
    }

    /// For operators, who may give the name that one environment has in the config file.
    pub fn key_or_name(&self) -> Result<EnvironmentKey, Refusal> {
        let keys = self.services.access.current().keys_for(self.environment_key()?);
        let ambiguous = "several environments have this name; give a key";
        let [key] = keys.try_into().map_err(|_| {
            reply::error(StatusCode::BAD_REQUEST, "invalid_environment_key", ambiguous)
        })?;
        Ok(key)
    }

    pub fn stream_ticket(&self) -> Result<StreamTicket, Refusal> {
        self.services.capacity.admit_stream(self.peer.pins_connection).ok_or_else(|| {
            let refusal = reply::unavailable(
                "too_many_streams",
                "this node is full; try again, or another node",
            );
            refusal.with(header::CONNECTION, "close").into()
        })
    }

    /// The reply that turns this request's connection into a WebSocket.
    pub fn websocket_handshake(&self) -> Result<Reply, Refusal> {
        let Some(accept) = websocket_accept_key(self.request) else {
            let detail = "this route speaks WebSocket over HTTP/1.1; a proxy must pass on the Upgrade and Connection headers";
            let refusal = reply::error(StatusCode::UPGRADE_REQUIRED, "upgrade_required", detail);
            return Err(refusal.with(header::SEC_WEBSOCKET_VERSION, "13").into());
        };
        let mut reply = reply::empty(StatusCode::SWITCHING_PROTOCOLS);
        reply.headers_mut().insert(header::SEC_WEBSOCKET_ACCEPT, accept);
        Ok(reply.with(header::CONNECTION, "Upgrade").with(header::UPGRADE, "websocket"))
    }
}
