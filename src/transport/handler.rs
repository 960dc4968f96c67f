//! What the transport asks of the routes, and what they may answer.

use std::net::IpAddr;

use bytes::Bytes;
use futures_util::{future::BoxFuture, stream::BoxStream};
use http::{HeaderMap, HeaderName, HeaderValue, request::Parts};

use super::capacity::StreamTicket;
use crate::{console::Viewer, hub::Subscription, values::ValuesSession};

/// The headers of every stream. The last two keep proxies from buffering or compressing it.
pub const STREAM_HEADERS: [(&str, &str); 4] = [
    ("content-type", "text/event-stream"),
    ("access-control-allow-origin", "*"),
    ("cache-control", "no-cache, no-transform"),
    ("x-accel-buffering", "no"),
];

pub trait Handler: Send + Sync {
    fn handle(&self, request: &Parts, peer: Peer) -> Response;
}

/// The connection that a request came on.
#[derive(Clone, Copy)]
pub struct Peer {
    pub address: IpAddr,
    /// False if it already carries a stream, so that one more needs no further socket.
    pub pins_connection: bool,
}

pub type Reply = http::Response<Bytes>;

/// A request's body, as it arrives.
pub type Body = BoxStream<'static, Result<Bytes, BodyBrokeOff>>;
pub struct BodyBrokeOff;

pub enum Response {
    Reply(Reply),
    /// A reply that needs the request's body, or has to wait for something else.
    Deferred(DeferredReply),
    EventStream(Admission),
    /// Send the reply, and then speak WebSocket.
    WebSocket(Reply, Box<WebSocketClient>),
}

pub type DeferredReply = Box<dyn FnOnce(Body) -> BoxFuture<'static, Reply> + Send>;

impl Response {
    pub fn deferred<F>(reply: impl FnOnce(Body) -> F + Send + 'static) -> Self
    where
        F: Future<Output = Reply> + Send + 'static,
    {
        Self::Deferred(Box::new(|body| Box::pin(reply(body))))
    }
}

pub struct Admission {
    pub subscription: Subscription,
    pub ticket: StreamTicket,
    /// Beside the usual ones, or in their place.
    pub headers: Option<Box<HeaderMap>>,
}

pub fn stream_head<B: Default>(more: Option<Box<HeaderMap>>) -> http::Response<B> {
    let with =
        |head: http::Response<B>, (name, value)| head.with(HeaderName::from_static(name), value);
    let mut head = STREAM_HEADERS.into_iter().fold(http::Response::default(), with);
    more.into_iter().for_each(|more| head.headers_mut().extend(*more));
    head
}

pub enum WebSocketClient {
    Values(ValuesSession, StreamTicket),
    Viewer(Viewer),
}

pub trait WithHeader {
    fn with(self, name: HeaderName, value: &'static str) -> Self;
}

impl<B> WithHeader for http::Response<B> {
    fn with(mut self, name: HeaderName, value: &'static str) -> Self {
        self.headers_mut().insert(name, HeaderValue::from_static(value));
        self
    }
}
