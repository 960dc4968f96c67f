//! A WebSocket client. Like EdgeFlags' SDK, it merges snapshots and diffs into what it holds.

use futures_util::{SinkExt, StreamExt};
use serde_json::{Value, json};
use tokio_tungstenite::{
    WebSocketStream,
    tungstenite::{Error, Message, protocol::WebSocketConfig},
};

use super::{
    TIMEOUT, Transport,
    client::{Client, Io},
};

pub struct Socket {
    pub stream: WebSocketStream<Box<dyn Io>>,
    /// `{"flags": …, "configs": …}`
    pub held: Value,
}

impl Socket {
    /// An error is the status of the refusal, or 0 if there was no answer.
    pub async fn try_open(client: &Client, path: &str) -> Result<Self, u16> {
        Self::over(client.connect(Transport::Http11).await.or(Err(0_u16))?, path).await
    }

    pub async fn over(io: Box<dyn Io>, path: &str) -> Result<Self, u16> {
        let (url, config) =
            (format!("ws://localhost{path}"), WebSocketConfig::default().read_buffer_size(4096));
        match tokio_tungstenite::client_async_with_config(url, io, Some(config)).await {
            Ok((stream, _)) => Ok(Self { stream, held: json!({ "flags": {}, "configs": {} }) }),
            Err(Error::Http(refusal)) => Err(refusal.status().as_u16()),
            Err(_) => Err(0),
        }
    }

    pub async fn flags(client: &Client, key: &str) -> Self {
        Self::try_open(client, &format!("/stream/flags?token={key}")).await.unwrap()
    }

    /// Returns once it has its snapshot.
    pub async fn subscribed(client: &Client, key: &str, context: Value) -> Self {
        let mut socket = Self::flags(client, key).await;
        socket.send(json!({ "type": "subscribe", "context": context })).await;
        socket.expect("snapshot").await;
        socket
    }

    pub async fn send(&mut self, message: impl ToString) {
        self.try_send(message).await.unwrap();
    }

    pub async fn try_send(&mut self, message: impl ToString) -> Result<(), Error> {
        self.stream.send(Message::text(message.to_string())).await
    }

    /// Waits as long as it takes. An error is the close code, or 1006 if there was none.
    pub async fn listen(&mut self) -> Result<Value, u16> {
        loop {
            match self.stream.next().await {
                Some(Ok(Message::Text(text))) => {
                    return Ok(self.merge(serde_json::from_str(&text).unwrap()));
                }
                Some(Ok(Message::Close(Some(frame)))) => return Err(frame.code.into()),
                Some(Ok(_)) => {}
                _ => return Err(1006),
            }
        }
    }

    pub async fn next(&mut self) -> Result<Value, u16> {
        tokio::time::timeout(TIMEOUT, self.listen()).await.expect("the socket is silent")
    }

    /// The next message, which must be of this type. The tail's stats are passed over.
    pub async fn expect(&mut self, kind: &str) -> Value {
        loop {
            let message = self.next().await.unwrap();
            if message["type"] == kind {
                return message;
            }
            assert_eq!(message["type"], "stats", "expected {kind}, got {message}");
        }
    }

    /// Shows that the node has nothing else to say.
    pub async fn ping(&mut self) {
        self.send(json!({ "type": "ping" })).await;
        self.expect("pong").await;
    }

    /// Takes in whatever is on its way.
    pub async fn catch_up(&mut self) {
        self.send(json!({ "type": "ping" })).await;
        while self.next().await.unwrap()["type"] != "pong" {}
    }

    pub async fn until_config(&mut self, name: &str, value: impl Into<Value>) {
        let value = value.into();
        while self.held["configs"][name] != value {
            self.next().await.unwrap();
        }
    }

    fn merge(&mut self, message: Value) -> Value {
        for part in ["flags", "configs"] {
            let held = self.held[part].as_object_mut().unwrap();
            held.extend(message[part].as_object().cloned().unwrap_or_default());
        }
        let changes = message["changes"].as_array().filter(|_| message["type"] == "diff");
        for change in changes.into_iter().flatten() {
            let part = format!("{}s", change["type"].as_str().unwrap());
            let (held, key) =
                (self.held[part].as_object_mut().unwrap(), change["key"].as_str().unwrap());
            match change.get("value") {
                Some(value) => held.insert(key.into(), value.clone()),
                None => held.remove(key),
            };
        }
        message
    }
}
