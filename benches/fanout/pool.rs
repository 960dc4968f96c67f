//! Keep-alive connections that each send one request at a time, as a proxy's pool does.

use std::{
    borrow::Cow,
    io::{self, Read, Write},
    net::TcpStream,
    time::{Duration, Instant},
};

use flate2::read::GzDecoder;
use memchr::memmem;
use mio::{Events, Interest, Poll, Token};

const CONNECTIONS: usize = 256;
const TIMEOUT: Duration = Duration::from_secs(60);

pub struct Pool {
    poll: Poll,
    events: Events,
    connections: Vec<Connection>,
    idle: Vec<usize>,
    /// They take turns. Each has a text that its own answer must contain.
    requests: Vec<(String, String)>,
    sent: usize,
    buffer: Vec<u8>,
    expected: Expected,
    /// Requests that wait for a connection.
    pub queued: usize,
    pub answered: usize,
}

struct Connection {
    socket: mio::net::TcpStream,
    /// The start of an answer whose end has not come yet.
    partial: Vec<u8>,
    /// The place of its request.
    request: usize,
}

/// What every body must contain.
#[derive(Default)]
struct Expected {
    text: String,
    /// The last body that did. An equal one need not be unpacked again.
    body: Vec<u8>,
    /// With several requests, their gzip answers are unpacked later: that is no work of the server's.
    unchecked: Option<Vec<(usize, Vec<u8>)>>,
}

impl Pool {
    pub fn connect(port: u16, request: String) -> Self {
        Self::with_requests(port, vec![(request, String::new())])
    }

    pub fn with_requests(port: u16, requests: Vec<(String, String)>) -> Self {
        let poll = Poll::new().unwrap();
        let connect = |index| {
            let socket = TcpStream::connect(("127.0.0.1", port)).unwrap();
            socket.set_nonblocking(true).unwrap();
            let mut socket = mio::net::TcpStream::from_std(socket);
            poll.registry().register(&mut socket, Token(index), Interest::READABLE).unwrap();
            Connection { socket, partial: Vec::new(), request: 0 }
        };
        Self {
            connections: (0..CONNECTIONS).map(connect).collect(),
            poll,
            events: Events::with_capacity(CONNECTIONS),
            idle: (0..CONNECTIONS).collect(),
            requests,
            sent: 0,
            buffer: vec![0; 256 << 10],
            expected: Expected::default(),
            queued: 0,
            answered: 0,
        }
    }

    /// From now on, an answer without `text` ends the benchmark.
    pub fn expect(&mut self, text: &str) {
        let unchecked = (self.requests.len() > 1).then(Vec::new);
        (self.expected, self.answered) =
            (Expected { text: text.into(), body: Vec::new(), unchecked }, 0);
    }

    /// Call it once the time has been taken.
    pub fn check_packed_answers(&mut self) {
        for (request, body) in self.expected.unchecked.take().unwrap_or_default() {
            self.expected.check(&body, request, &self.requests);
        }
    }

    /// The size of the last body.
    pub fn body_bytes(&self) -> usize {
        self.expected.body.len()
    }

    /// Answers per second, with every connection busy while `goes_on`.
    pub fn flat_out(&mut self, goes_on: impl Fn() -> bool) -> f64 {
        let (started, before) = (Instant::now(), self.answered);
        while goes_on() {
            self.queued = CONNECTIONS;
            self.step(TIMEOUT);
        }
        self.queued = 0;
        self.finish();
        (self.answered - before) as f64 / started.elapsed().as_secs_f64()
    }

    pub fn finish(&mut self) {
        while self.queued > 0 || self.idle.len() < CONNECTIONS {
            self.step(TIMEOUT);
            assert!(!self.events.is_empty(), "the server went silent");
        }
    }

    /// Sends what it can, and waits for answers.
    pub fn step(&mut self, timeout: Duration) {
        while self.queued > 0
            && let Some(index) = self.idle.pop()
        {
            self.queued -= 1;
            let connection = &mut self.connections[index];
            (connection.request, self.sent) = (self.sent % self.requests.len(), self.sent + 1);
            connection.socket.write_all(self.requests[connection.request].0.as_bytes()).unwrap();
        }
        self.poll.poll(&mut self.events, Some(timeout)).unwrap();
        for Token(index) in self.events.iter().map(|event| event.token()) {
            let connection = &mut self.connections[index];
            let request = connection.request;
            if connection
                .read(&mut self.buffer, |body| self.expected.check(body, request, &self.requests))
            {
                self.answered += 1;
                self.idle.push(index);
            }
        }
    }
}

impl Connection {
    /// Returns whether the answer is whole.
    fn read(&mut self, buffer: &mut [u8], check: impl FnOnce(&[u8])) -> bool {
        loop {
            let length = match self.socket.read(buffer) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return false,
                outcome => outcome.unwrap(),
            };
            assert_ne!(length, 0, "the server hung up");
            if self.partial.is_empty()
                && let Some(body) = whole_body(&buffer[..length])
            {
                check(body);
                return true;
            }
            self.partial.extend_from_slice(&buffer[..length]);
            if let Some(body) = whole_body(&self.partial) {
                check(body);
                self.partial.clear();
                return true;
            }
        }
    }
}

fn whole_body(answer: &[u8]) -> Option<&[u8]> {
    let (head, body) = answer.split_at(memmem::find(answer, b"\r\n\r\n")? + 4);
    let head = str::from_utf8(head).unwrap();
    assert!(head.starts_with("HTTP/1.1 200"), "{head}");
    let (_, rest) = head.split_once("ength: ").unwrap();
    body.get(..rest.split_once('\r').unwrap().0.parse().unwrap())
}

impl Expected {
    fn check(&mut self, body: &[u8], request: usize, requests: &[(String, String)]) {
        let own = &requests[request].1;
        let text: Cow<_> = match (body, &mut self.unchecked) {
            _ if own.is_empty() && body == self.body => return,
            ([0x1f, 0x8b, ..], Some(unchecked)) => return unchecked.push((request, body.into())),
            ([0x1f, 0x8b, ..], None) => {
                io::read_to_string(GzDecoder::new(body)).unwrap().into_bytes().into()
            }
            _ => body.into(),
        };
        for wanted in [&self.text, own] {
            assert!(memmem::find(&text, wanted.as_bytes()).is_some(), "an answer lacks {wanted}");
        }
        if own.is_empty() || self.body.is_empty() {
            self.body = body.into();
        }
    }
}
