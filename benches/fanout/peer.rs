//! One connection of the load driver. It understands just enough HTTP to count its streams.

use std::{
    io::{self, Read, Write},
    net::TcpStream,
    sync::Arc,
    time::Duration,
};

use memchr::memmem::Finder;
use rustls::{ClientConfig, ClientConnection};
use socket2::SockRef;

use crate::{
    clients::{Progress, Protocol},
    support::{client::stream_path, unleash::STREAMING},
};

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const SETTINGS: u8 = 4;
const WINDOW_UPDATE: u8 = 8;
const STATUS_200: u8 = 0x88;

pub struct Peer {
    pub socket: mio::net::TcpStream,
    tls: Option<Box<ClientConnection>>,
    protocol: Protocol,
    is_admitted: bool,
    has_event: Vec<bool>,
    /// The start of an HTTP/2 frame whose end has not come yet.
    partial: Vec<u8>,
    /// The last bytes of a connection's only HTTP/2 stream. Nchan sends an event in several frames.
    last_data: [u8; 32],
}

pub fn unleash_request(token: &str) -> String {
    format!("GET {STREAMING} HTTP/1.1\r\nHost: localhost\r\nAuthorization: {token}\r\n\r\n")
}

impl Peer {
    pub fn connect(
        port: u16,
        tls: Option<Arc<ClientConfig>>,
        protocol: Protocol,
        key: &str,
    ) -> Self {
        let mut socket = TcpStream::connect(("127.0.0.1", port)).unwrap();
        // Closing with a reset leaves no port in TIME_WAIT for the next round.
        SockRef::from(&socket).set_linger(Some(Duration::ZERO)).unwrap();
        let (request, streams) = match protocol {
            Protocol::Http1 => {
                let request = format!(
                    "GET {} HTTP/1.1\r\nHost: localhost\r\nAccept: text/event-stream\r\n\r\n",
                    stream_path(key)
                );
                (request.into(), 1)
            }
            Protocol::Unleash => (unleash_request(key).into(), 1),
            Protocol::WebSocket => (websocket_requests(key), 1),
            Protocol::Http2 { streams_each } => (http2_requests(key, streams_each), streams_each),
        };
        let mut tls = tls.map(|config| {
            Box::new(ClientConnection::new(config, "localhost".try_into().unwrap()).unwrap())
        });
        match &mut tls {
            None => socket.write_all(&request).unwrap(),
            Some(tls) => {
                socket.set_nodelay(true).unwrap();
                tls.writer().write_all(&request).unwrap();
                tls.write_tls(&mut socket).unwrap();
            }
        }
        socket.set_nonblocking(true).unwrap();
        let socket = mio::net::TcpStream::from_std(socket);
        Self {
            socket,
            tls,
            protocol,
            is_admitted: false,
            has_event: vec![false; streams],
            partial: Vec::new(),
            last_data: [0; 32],
        }
    }

    pub fn streams(&self) -> usize {
        self.has_event.len()
    }

    pub fn forget_event(&mut self) {
        self.has_event.fill(false);
    }

    pub fn read(&mut self, buffer: &mut [u8], mark: &Finder, progress: &mut Progress) {
        loop {
            let kept = self.partial.len();
            buffer[..kept].copy_from_slice(&self.partial);
            let (length, is_drained) = match self.receive(&mut buffer[kept..]) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return,
                outcome => outcome.unwrap(),
            };
            match self.protocol {
                Protocol::WebSocket if !self.is_admitted => {
                    self.is_admitted =
                        memchr::memmem::find(&buffer[..length], b"snapshot").is_some();
                    progress.admitted += usize::from(self.is_admitted);
                }
                Protocol::Unleash if !self.is_admitted => {
                    let new = &buffer[length.saturating_sub(32)..length];
                    self.last_data.rotate_left(new.len());
                    self.last_data[32 - new.len()..].copy_from_slice(new);
                    self.is_admitted = self.last_data.ends_with(b"]}\n\n\r\n");
                    progress.admitted += usize::from(self.is_admitted);
                }
                Protocol::Http1 | Protocol::WebSocket | Protocol::Unleash => {
                    self.take_text(&buffer[..length], mark, progress)
                }
                Protocol::Http2 { .. } => {
                    self.take_frames(&buffer[..kept + length], mark, progress)
                }
            }
            if is_drained {
                return;
            }
        }
    }

    /// Also returns whether the read was short, which saves the call that would only block.
    fn receive(&mut self, buffer: &mut [u8]) -> io::Result<(usize, bool)> {
        let Some(tls) = &mut self.tls else {
            let length = self.socket.read(buffer)?;
            assert_ne!(length, 0, "the server hung up");
            return Ok((length, length < buffer.len()));
        };
        let length = tls.read_tls(&mut self.socket)?;
        assert_ne!(length, 0, "the server hung up");
        let plain = tls.process_new_packets().unwrap().plaintext_bytes_to_read();
        tls.reader().read_exact(&mut buffer[..plain])?;
        while tls.wants_write() {
            tls.write_tls(&mut self.socket).unwrap();
        }
        Ok((plain, length < 1024))
    }

    /// Every server writes an event whole, and loopback delivers it so.
    fn take_text(&mut self, text: &[u8], mark: &Finder, progress: &mut Progress) {
        if !text.is_empty() && !std::mem::replace(&mut self.is_admitted, true) {
            assert!(text.starts_with(b"HTTP/1.1 200"), "{}", String::from_utf8_lossy(text));
            progress.admitted += 1;
        }
        if mark.find(text).is_some() {
            self.note_event(0, progress);
        }
    }

    fn take_frames(&mut self, mut bytes: &[u8], mark: &Finder, progress: &mut Progress) {
        while let Some((&[l0, l1, l2, kind, flags, s0, s1, s2, s3], rest)) =
            bytes.split_first_chunk()
            && let Some((payload, rest)) =
                rest.split_at_checked(u32::from_be_bytes([0, l0, l1, l2]) as usize)
        {
            match kind {
                DATA if self.streams() == 1 => {
                    let new = &payload[payload.len().saturating_sub(32)..];
                    self.last_data.rotate_left(new.len());
                    self.last_data[32 - new.len()..].copy_from_slice(new);
                    if self.last_data.ends_with(mark.needle()) {
                        self.note_event(0, progress);
                    }
                }
                DATA if payload.ends_with(mark.needle()) => {
                    self.note_event(u32::from_be_bytes([s0, s1, s2, s3]) as usize / 2, progress);
                }
                HEADERS => {
                    assert_eq!(payload[0], STATUS_200);
                    progress.admitted += 1;
                }
                SETTINGS if flags == 0 => self.send(&frame(SETTINGS, 1, 0, &[])),
                _ => {}
            }
            bytes = rest;
        }
        self.partial = bytes.to_vec();
    }

    fn send(&mut self, bytes: &[u8]) {
        match &mut self.tls {
            None => self.socket.write_all(bytes).unwrap(),
            Some(tls) => {
                tls.writer().write_all(bytes).unwrap();
                tls.write_tls(&mut self.socket).unwrap();
            }
        }
    }

    fn note_event(&mut self, stream: usize, progress: &mut Progress) {
        progress.reached += usize::from(!std::mem::replace(&mut self.has_event[stream], true));
    }
}

/// The handshake, and a `subscribe` in one short text frame whose mask is all zeros.
fn websocket_requests(context: &str) -> Vec<u8> {
    let handshake = "GET /stream/flags?token=key HTTP/1.1\r\nHost: localhost\r\n\
        Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\n\
        Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n";
    let message = format!(r#"{{"type":"subscribe","context":{context}}}"#);
    assert!(message.len() < 126);
    [handshake.as_bytes(), &[0x81, 0x80 | message.len() as u8, 0, 0, 0, 0], message.as_bytes()]
        .concat()
}

/// The preface, windows that never run out, and a GET for each stream.
fn http2_requests(key: &str, streams: usize) -> Vec<u8> {
    let mut bytes = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n".to_vec();
    bytes.extend(frame(SETTINGS, 0, 0, &[0, 4, 0x40, 0, 0, 0]));
    bytes.extend(frame(WINDOW_UPDATE, 0, 0, &[0x7f, 0, 0, 0]));
    let path = stream_path(key);
    // GET and http from HPACK's static table, then the path, the authority and Accept as literals.
    let head = [
        &[0x82, 0x86, 0x04, path.len() as u8],
        path.as_bytes(),
        b"\x01\x09localhost\x0f\x04\x11text/event-stream",
    ]
    .concat();
    for stream in 0..streams as u32 {
        bytes.extend(frame(HEADERS, 0x05, 2 * stream + 1, &head));
    }
    bytes
}

fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload]
        .concat()
}
