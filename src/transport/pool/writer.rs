//! Writes to an HTTP/1 stream. A write counts once the system call has taken its last byte.

use std::{
    io::{self, ErrorKind::WouldBlock, Read, Write},
    sync::Arc,
};

use http::HeaderMap;
use mio::{Interest, Registry, Token};

use crate::{
    flag_system::{Frame, LAST_CHUNK},
    hub::{ClientWriter, EndReason, SubscriberId, WriteStatus},
    transport::{capacity::StreamTicket, connection::RawConnection, handler::STREAM_HEADERS},
};

/// A client has nothing to say on a stream. One that goes on talking is closed.
const MAX_BYTES_IGNORED: u32 = 64 << 10;

pub struct Http1Writer {
    connection: RawConnection,
    /// The response's head, or the rest of a write. It has no allocation otherwise.
    unsent: Vec<u8>,
    registry: Arc<Registry>,
    token: Token,
    /// What the pool's poll is to tell us of. `None` if it refused the socket.
    interest: Option<Interest>,
    ignored_bytes: u32,
    chunked: bool,
    _ticket: StreamTicket,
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
            unsent: head(chunked, headers),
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
            Err(error) if error.kind() == WouldBlock => self.write(&[]),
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

    fn write(&mut self, bytes: &[u8]) -> WriteStatus {
        let written = if self.unsent.is_empty() {
            self.push(bytes)
        } else {
            let mut joined = std::mem::take(&mut self.unsent);
            joined.extend_from_slice(bytes);
            self.push(&joined)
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

    /// Keeps what the operating system does not take, and then returns `WouldBlock`.
    fn push(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        let RawConnection { socket, tls, .. } = &mut self.connection;
        if let Some(tls) = tls {
            tls.writer().write_all(bytes)?;
            while tls.wants_write() {
                tls.write_tls(socket)?;
            }
            return Ok(());
        }
        while !bytes.is_empty() {
            match socket.write(bytes).inspect_err(|_| self.unsent = bytes.to_vec())? {
                0 => return Err(io::ErrorKind::WriteZero.into()),
                length => bytes = &bytes[length..],
            }
        }
        Ok(())
    }
}

impl ClientWriter for Http1Writer {
    const WRITES_PER_TURN: usize = 128;

    fn send(&mut self, frame: &Frame) -> WriteStatus {
        self.write(if self.chunked { frame.chunk() } else { frame.text() })
    }

    fn finish(&mut self, _: EndReason) -> WriteStatus {
        let status = self.write(if self.chunked { LAST_CHUNK } else { b"" });
        let Some(tls) = self
            .connection
            .tls
            .as_mut()
            .filter(|_| matches!(status, WriteStatus::Written | WriteStatus::Pending))
        else {
            return status;
        };
        tls.send_close_notify();
        self.write(&[])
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
