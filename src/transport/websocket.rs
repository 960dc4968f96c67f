//! WebSocket connections: clients that get values, and viewers of the tail.

pub mod pool;
mod socket;
mod viewer;
mod writer;

use bytes::Bytes;
use http::{HeaderName, HeaderValue, Method, Version, header, request::Parts};
use pool::NewSocket;
use socket::WebSocket;
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;

use super::{connection::Connection, handler::WebSocketClient, shared::Shared};

/// The value for `Sec-WebSocket-Accept`, or `None` if the request asks for no WebSocket.
pub fn websocket_accept_key(request: &Parts) -> Option<HeaderValue> {
    let says = |name: HeaderName, word: &str| {
        let lists = request.headers.get_all(name).into_iter().filter_map(|list| list.to_str().ok());
        lists.flat_map(|list| list.split(',')).any(|item| item.trim().eq_ignore_ascii_case(word))
    };
    let is_upgrade = (&request.method, request.version) == (&Method::GET, Version::HTTP_11)
        && says(header::CONNECTION, "upgrade")
        && says(header::UPGRADE, "websocket")
        && says(header::SEC_WEBSOCKET_VERSION, "13");
    let key = request.headers.get(header::SEC_WEBSOCKET_KEY).filter(|_| is_upgrade)?;
    derive_accept_key(key.as_bytes()).try_into().ok()
}

/// To another task, so that the memory for reading HTTP is given back.
pub async fn hand_over(
    client: WebSocketClient,
    connection: Connection,
    unread: Bytes,
    shared: &Shared,
) {
    let socket = WebSocket::new(connection, unread).await;
    match client {
        WebSocketClient::Values(session, ticket) => {
            shared.websockets.post(NewSocket { socket, session, ticket })
        }
        WebSocketClient::Viewer(viewer) => {
            drop(tokio::spawn(viewer::serve(socket, viewer, shared)))
        }
    }
}
