//! Moves bytes: listeners, TLS, HTTP/1, HTTP/2 and WebSocket frames.
//!
//! It knows no route. It hands each request to a [`Handler`], and does what the [`Response`] says.
//! A client's stream goes to the hub, with a writer that reports when the operating system has
//! taken each write.

mod capacity;
mod config;
mod connection;
mod handler;
mod handshake;
mod http1;
mod http2;
mod lifecycle;
mod listener;
mod pool;
mod pool_inboxes;
mod server;
mod shared;
mod stream;
mod subscriber_waker;
mod turn;
mod websocket;

pub use capacity::{Capacity, StreamTicket};
pub use config::Config;
pub use handler::{
    Admission, Body, Handler, Peer, Reply, Response, WebSocketClient, WithHeader, stream_head,
};
pub use lifecycle::Lifecycle;
pub use server::Server;
pub use websocket::websocket_accept_key;
