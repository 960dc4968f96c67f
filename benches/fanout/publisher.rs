//! Sends changes on one connection that stays open, as cheaply as it can.

use std::{
    sync::atomic::{AtomicU64, Ordering},
    time::Instant,
};

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};

use crate::support::{
    TOKEN, Transport,
    client::{Client, Io, publish_path},
};

pub struct Publisher {
    io: BufReader<Box<dyn Io>>,
}

pub struct Sent {
    pub at: Instant,
    /// How the change's event ends, and no other.
    pub mark: Vec<u8>,
}

impl Publisher {
    pub async fn connect(client: &Client) -> Self {
        Self { io: BufReader::new(client.connect(Transport::Http11).await.unwrap()) }
    }

    pub async fn send(&mut self, key: &str) -> Sent {
        static TIME: AtomicU64 = AtomicU64::new(1_700_000_000);
        self.send_time(key, TIME.fetch_add(1, Ordering::Relaxed)).await
    }

    pub async fn send_time(&mut self, key: &str, time: u64) -> Sent {
        let body = format!(r#"{{"updated_at": {time}.5}}"#);
        let request = format!(
            "POST {} HTTP/1.1\r\nHost: localhost\r\nAuthorization: Token {TOKEN}\r\nContent-Length: {}\r\n\r\n{body}",
            publish_path(key),
            body.len()
        );
        let at = Instant::now();
        self.io.write_all(request.as_bytes()).await.unwrap();
        Sent { at, mark: format!("{time}.5}}\n\n").into() }
    }

    /// Reads one answer, which must be a success.
    pub async fn confirm(&mut self) {
        let mut head = String::with_capacity(256);
        while !head.ends_with("\r\n\r\n") {
            assert_ne!(self.io.read_line(&mut head).await.unwrap(), 0, "the server hung up");
        }
        head.make_ascii_lowercase();
        let length = head.lines().find_map(|line| line.strip_prefix("content-length: ")).unwrap();
        let mut body = vec![0; length.parse().unwrap()];
        self.io.read_exact(&mut body).await.unwrap();
        assert!(head.starts_with("http/1.1 2"), "{head}{}", String::from_utf8_lossy(&body));
    }

    pub async fn publish(&mut self, key: &str) {
        self.send(key).await;
        self.confirm().await;
    }
}
