//! The load driver: many clients on one thread, the same for every server.

use std::time::{Duration, Instant};

use memchr::memmem::Finder;
use mio::{Events, Interest, Poll, Token};

use crate::{peer::Peer, support::client::Client};

/// Connections, or HTTP/2 streams, that may be waiting for their 200.
const MAX_CONNECTING: usize = 256;
const TIMEOUT: Duration = Duration::from_secs(60);
const NO_EVENT: &str = "\0\0no event has this";

#[derive(Clone, Copy)]
pub enum Protocol {
    Http1,
    Http2 {
        streams_each: usize,
    },
    /// Its `key` is the client's context. It counts as admitted once it has a snapshot.
    WebSocket,
    /// Its `key` is the token. It counts as admitted once it has read its hydration.
    Unleash,
}

pub struct Clients {
    poll: Poll,
    events: Events,
    peers: Vec<Peer>,
    buffer: Vec<u8>,
}

impl Clients {
    /// Returns once every stream has its 200. `key` names each connection's environment.
    pub fn connect(
        client: &Client,
        protocol: Protocol,
        connections: usize,
        key: impl Fn(usize) -> String,
    ) -> Self {
        let alpn = if let Protocol::Http2 { .. } = protocol { "h2" } else { "http/1.1" };
        let tls = client.certificates.as_ref().map(|certificates| certificates.client_config(alpn));
        let (poll, events) = (Poll::new().unwrap(), Events::with_capacity(1024));
        let mut client_set = Self {
            poll,
            events,
            peers: Vec::with_capacity(connections),
            buffer: vec![0; 256 << 10],
        };
        let (mut waiting, nothing) = (0, Finder::new(NO_EVENT));
        while client_set.peers.len() < connections || waiting > 0 {
            while client_set.peers.len() < connections && waiting < MAX_CONNECTING {
                let index = client_set.peers.len();
                let mut peer = Peer::connect(client.port, tls.clone(), protocol, &key(index));
                client_set
                    .poll
                    .registry()
                    .register(&mut peer.socket, Token(index), Interest::READABLE)
                    .unwrap();
                waiting += peer.streams();
                client_set.peers.push(peer);
            }
            waiting -= client_set.read(&nothing).admitted;
        }
        client_set
    }

    pub fn streams(&self) -> usize {
        self.peers.iter().map(Peer::streams).sum()
    }

    /// Returns when the last stream got the event that ends with `mark`.
    pub fn until_all_have(&mut self, mark: &[u8]) -> Instant {
        self.until_all_have_with(mark, |_| {})
    }

    /// After each read, `on_heard` gets how many streams it brought the event to.
    pub fn until_all_have_with(&mut self, mark: &[u8], mut on_heard: impl FnMut(usize)) -> Instant {
        let (mark, mut lacking, deadline) =
            (Finder::new(mark), self.streams(), Instant::now() + TIMEOUT);
        while lacking > 0 {
            assert!(Instant::now() < deadline, "{lacking} clients never got the event");
            let reached = self.read(&mark).reached;
            on_heard(reached);
            lacking -= reached;
        }
        let now = Instant::now();
        self.peers.iter_mut().for_each(Peer::forget_event);
        now
    }

    /// Reads until the server has been quiet for a moment.
    pub fn discard_events(&mut self) {
        let nothing = Finder::new(NO_EVENT);
        self.read_for(Duration::from_millis(200), &nothing);
        while !self.events.is_empty() {
            self.read_for(Duration::from_millis(200), &nothing);
        }
    }

    fn read(&mut self, mark: &Finder) -> Progress {
        let progress = self.read_for(TIMEOUT, mark);
        assert!(!self.events.is_empty(), "the server went silent");
        progress
    }

    fn read_for(&mut self, timeout: Duration, mark: &Finder) -> Progress {
        self.poll.poll(&mut self.events, Some(timeout)).unwrap();
        let mut progress = Progress::default();
        for event in &self.events {
            self.peers[event.token().0].read(&mut self.buffer, mark, &mut progress);
        }
        progress
    }
}

#[derive(Default)]
pub struct Progress {
    /// Streams that got their 200.
    pub admitted: usize,
    /// Streams that got the awaited event for the first time.
    pub reached: usize,
}
