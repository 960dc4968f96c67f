//! Writes to an HTTP/1 stream. A write counts once the system call has taken its last byte.

use std::{
    io::{self, ErrorKind::WouldBlock, Read, Write},
    sync::Arc,
};

use bytes::{Buf, Bytes};
use http::HeaderMap;
use mio::{Interest, Registry, Token};

use crate::{
    flag_system::{Frame, LAST_CHUNK},
    hub::{ClientWriter, EndReason, SubscriberId, WriteStatus},
    transport::{capacity::StreamTicket, connection::RawConnection, handler::STREAM_HEADERS},
};

/// A client has nothing to say on a stream. One that goes on talking is closed.
const MAX_BYTES_IGNORED: u32 = 64 << 10;
/// A frame up to this size leaves in one write with the response's head. TLS also encrypts this
/// much at a time.
const SMALL_FRAME_BYTES: usize = 16 << 10;

pub struct Http1Writer {
    connection: RawConnection,
    /// The response's head, or the rest of a write. It has no allocation otherwise.
    unsent: Option<Box<Unsent>>,
    registry: Arc<Registry>,
    token: Token,
    /// What the pool's poll is to tell us of. `None` if it refused the socket.
    interest: Option<Interest>,
    ignored_bytes: u32,
    chunked: bool,
    _ticket: StreamTicket,
}

/// In this order. A large frame is never copied, since thousands of clients may be behind on it.
struct Unsent {
    own: Vec<u8>,
    shared: Bytes,
}

impl Http1Writer {
    pub fn new(
        mut connection: RawConnection,
        ticket: StreamTicket,
        chunked: bool,
        headers: Option<&HeaderMap>,
        registry: Arc<Registry>,
        id: SubscriberId,
    ) -> Self {
        let token = Token(u64::from(id) as usize);
        let registered = registry.register(&mut connection.socket, token, Interest::READABLE);
        let interest = registered.ok().map(|()| Interest::READABLE);
        Self {
            connection,
            unsent: Some(Box::new(Unsent { own: head(chunked, headers), shared: Bytes::new() })),
            registry,
            token,
            interest,
            ignored_bytes: 0,
            chunked,
            _ticket: ticket,
        }
    }

    /// The socket is ready: the client sent something or left, or there is room to write.
    pub fn on_ready(&mut self) -> WriteStatus {
        match self.ignore_input() {
            Err(error) if error.kind() == WouldBlock => self.write(&Bytes::new()),
            Err(error) => WriteStatus::from(&error),
            Ok(()) => WriteStatus::Gone,
        }
    }

    /// Returns `WouldBlock` if the client is still there.
    fn ignore_input(&mut self) -> io::Result<()> {
        let RawConnection { socket, tls, .. } = &mut self.connection;
        let mut scratch = [0; 4096];
        while self.ignored_bytes < MAX_BYTES_IGNORED {
            let length = match tls {
                None => socket.read(&mut scratch)?,
                Some(tls) => {
                    let length = tls.read_tls(socket)?;
                    if tls.process_new_packets().map_err(io::Error::other)?.peer_has_closed() {
                        break;
                    }
                    while tls.reader().read(&mut scratch).is_ok_and(|length| length > 0) {}
                    length
                }
            };
            if length == 0 {
                break;
            }
            self.ignored_bytes += length as u32;
        }
        Ok(())
    }

    fn write(&mut self, bytes: &Bytes) -> WriteStatus {
        let written = match self.unsent.take() {
            None => {
                let mut rest = &bytes[..];
                self.push(&mut rest).inspect_err(|_| {
                    self.unsent =
                        Some(Box::new(Unsent { own: Vec::new(), shared: bytes.slice_ref(rest) }));
                })
            }
            Some(unsent) => self.push_after(unsent, bytes),
        };
        let (status, interest) = match written {
            Ok(()) => (WriteStatus::Written, Interest::READABLE),
            Err(error) if error.kind() == WouldBlock => {
                (WriteStatus::Pending, Interest::READABLE | Interest::WRITABLE)
            }
            Err(error) => return WriteStatus::from(&error),
        };
        // A socket that the poll does not watch could be left waiting for ever.
        if self.interest.replace(interest) != Some(interest)
            && self.registry.reregister(&mut self.connection.socket, self.token, interest).is_err()
        {
            return WriteStatus::Gone;
        }
        status
    }

    fn push_after(&mut self, mut unsent: Box<Unsent>, bytes: &Bytes) -> io::Result<()> {
        // No frame is sent while another is under way, so `shared` is free whenever there are bytes.
        match bytes.len() {
            ..=SMALL_FRAME_BYTES => unsent.own.extend_from_slice(bytes),
            _ => unsent.shared = bytes.clone(),
        }
        let (mut own, mut shared) = (&unsent.own[..], &unsent.shared[..]);
        let written = self.push(&mut own).and_then(|()| self.push(&mut shared));
        if written.is_err() {
            let taken = (unsent.own.len() - own.len(), unsent.shared.len() - shared.len());
            unsent.own.drain(..taken.0);
            unsent.shared.advance(taken.1);
            self.unsent = Some(unsent);
        }
        written
    }

    /// Leaves in `bytes` what the operating system does not take, and then returns `WouldBlock`.
    fn push(&mut self, bytes: &mut &[u8]) -> io::Result<()> {
        let RawConnection { socket, tls, .. } = &mut self.connection;
        loop {
            let taken = match tls {
                Some(tls) if tls.wants_write() => {
                    tls.write_tls(socket)?;
                    continue;
                }
                _ if bytes.is_empty() => return Ok(()),
                Some(tls) => tls.writer().write(&bytes[..bytes.len().min(SMALL_FRAME_BYTES)])?,
                None => socket.write(bytes)?,
            };
            *bytes = bytes.get(taken..).filter(|_| taken > 0).ok_or(io::ErrorKind::WriteZero)?;
        }
    }
}

impl ClientWriter for Http1Writer {
    fn send(&mut self, frame: &Frame) -> WriteStatus {
        self.write(if self.chunked { frame.chunk() } else { frame.text() })
    }

    fn finish(&mut self, _: EndReason) -> WriteStatus {
        let status = self.write(&Bytes::from_static(if self.chunked { LAST_CHUNK } else { b"" }));
        let Some(tls) = self
            .connection
            .tls
            .as_mut()
            .filter(|_| matches!(status, WriteStatus::Written | WriteStatus::Pending))
        else {
            return status;
        };
        tls.send_close_notify();
        self.write(&Bytes::new())
    }
}

/// With the stream's first line, and room for its first event: all three leave in one write.
fn head(chunked: bool, more: Option<&HeaderMap>) -> Vec<u8> {
    let mut head = Vec::with_capacity(512);
    head.extend_from_slice(b"HTTP/1.1 200 OK\r\n");
    let framing = chunked.then_some(("transfer-encoding", "chunked"));
    let usual = STREAM_HEADERS
        .into_iter()
        .filter(|(name, _)| more.is_none_or(|more| !more.contains_key(*name)));
    let more = more
        .into_iter()
        .flatten()
        .filter_map(|(name, value)| Some((name.as_str(), value.to_str().ok()?)));
    for (name, value) in usual.chain(more).chain(framing).chain([("connection", "close")]) {
        [name, ": ", value, "\r\n"].iter().for_each(|part| head.extend_from_slice(part.as_bytes()));
    }
    head.extend_from_slice(b"\r\n");
    let opening = Frame::opening();
    head.extend_from_slice(if chunked { opening.chunk() } else { opening.text() });
    head
}
