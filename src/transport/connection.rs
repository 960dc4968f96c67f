//! A client's connection, with or without TLS. It notes what passes through it, because neither
//! hyper nor h2 says when bytes have reached the operating system.

use std::{
    io::{self, Read, Write},
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::{Buf, Bytes};
use rustls::{ServerConfig, ServerConnection};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf},
    net::TcpStream,
};

use super::{capacity::ConnectionTicket, handshake, stream::Stream};

const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
/// Holds most request heads whole, so that looking ahead costs no extra read.
const LOOK_AHEAD_BYTES: usize = 1000;
/// A client that sends without end must not keep a pool from its other clients.
const MAX_READS_IN_A_ROW: u8 = 64;
const LINGER: Duration = Duration::from_secs(2);
const MAX_BYTES_DISCARDED: u64 = 16 << 20;

pub struct Connection {
    stream: Stream,
    /// Read to tell the protocol, and not yet handed on.
    ahead: Bytes,
    activity: Arc<Activity>,
    /// Since it last returned `Pending`.
    reads: u8,
    /// The last read found nothing, so TLS holds no bytes that it has yet to hand on.
    is_drained: bool,
    ticket: ConnectionTicket,
}

/// Only the connection's own task changes it.
#[derive(Default)]
pub struct Activity {
    flushes: AtomicU64,
    unflushed: AtomicBool,
    has_read: AtomicBool,
    timed_out: AtomicBool,
}

impl Activity {
    /// How many times the operating system has taken everything that was written, TLS included.
    pub fn flushes(&self) -> u64 {
        self.flushes.load(Relaxed)
    }

    pub fn is_flushed(&self) -> bool {
        !self.unflushed.load(Relaxed)
    }

    /// Whether the client has sent anything since we last wrote to it.
    pub fn has_read_since_write(&self) -> bool {
        self.has_read.load(Relaxed)
    }

    /// Whether the kernel gave up on a client that took no more bytes. It says so only once.
    pub fn has_timed_out(&self) -> bool {
        self.timed_out.load(Relaxed)
    }

    fn note_write(&self) {
        self.unflushed.store(true, Relaxed);
        self.has_read.store(false, Relaxed);
    }

    fn note(&self, error: io::Error) -> io::Error {
        self.timed_out.fetch_or(error.kind() == io::ErrorKind::TimedOut, Relaxed);
        error
    }
}

/// A connection taken away from the runtime.
pub struct RawConnection {
    pub socket: mio::net::TcpStream,
    pub tls: Option<Box<ServerConnection>>,
    _ticket: ConnectionTicket,
}

impl Connection {
    /// Shakes hands, and reads until the bytes are the HTTP/2 preface or can't become it.
    pub async fn open(
        mut socket: mio::net::TcpStream,
        tls: Option<Arc<ServerConfig>>,
        ticket: ConnectionTicket,
    ) -> io::Result<Self> {
        let mut ahead = if tls.is_none() { read_now(&mut socket) } else { Vec::new() };
        let mut stream = if ahead.is_empty() {
            let socket = TcpStream::from_std(socket.into())?;
            socket.readable().await?;
            match tls {
                Some(config) => {
                    Stream::Tls(Box::new(Box::pin(handshake::accept(socket, config)).await?))
                }
                None => Stream::Plain(socket),
            }
        } else {
            Stream::Unwatched(Some(socket))
        };
        while ahead.len() < HTTP2_PREFACE.len() && HTTP2_PREFACE.starts_with(&ahead) {
            ahead.reserve(LOOK_AHEAD_BYTES);
            if stream.pinned()?.read_buf(&mut ahead).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        Ok(Self {
            stream,
            ahead: ahead.into(),
            activity: Arc::default(),
            reads: 0,
            is_drained: false,
            ticket,
        })
    }

    pub fn is_http2(&self) -> bool {
        self.ahead.starts_with(HTTP2_PREFACE)
    }

    pub fn activity(&self) -> Arc<Activity> {
        Arc::clone(&self.activity)
    }

    /// Closing with a request still unread resets the connection, and can destroy our refusal of it
    /// before the client has read that.
    pub async fn linger(&mut self) {
        let discard = async {
            self.shutdown().await?;
            tokio::io::copy(&mut self.take(MAX_BYTES_DISCARDED), &mut tokio::io::sink()).await
        };
        tokio::time::timeout(LINGER, discard).await.ok();
    }

    pub fn detach(self) -> io::Result<RawConnection> {
        let (socket, tls) = self.stream.into_parts()?;
        Ok(RawConnection { socket, tls, _ticket: self.ticket })
    }
}

/// What has come so far, without waiting. A client that says nothing costs no buffer.
fn read_now(socket: &mut mio::net::TcpStream) -> Vec<u8> {
    let mut buffer = [0; LOOK_AHEAD_BYTES];
    let length = socket.read(&mut buffer).unwrap_or(0);
    buffer[..length].to_vec()
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.ahead.is_empty() {
            let reads = std::mem::take(&mut self.reads);
            if reads == MAX_READS_IN_A_ROW {
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
            // h2 tries to read before each write. This spares it a walk through the TLS state.
            if let (true, Stream::Tls(tls)) = (self.is_drained, &self.stream) {
                ready!(tls.get_ref().0.poll_read_ready(cx))?;
            }
            let read = self.stream.pinned()?.poll_read(cx, buf);
            self.is_drained = read.is_pending();
            ready!(read).map_err(|error| self.activity.note(error))?;
            self.reads = reads + 1;
        } else {
            let mut ahead = std::mem::take(&mut self.ahead);
            let length = ahead.len().min(buf.remaining());
            buf.put_slice(&ahead[..length]);
            if length < ahead.len() {
                ahead.advance(length);
                self.ahead = ahead;
            }
        }
        self.activity.has_read.store(true, Relaxed);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.activity.note_write();
        self.stream.pinned()?.poll_write(cx, buf).map_err(|error| self.activity.note(error))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.activity.note_write();
        // The runtime would first wait to hear that it is writable.
        if let Stream::Unwatched(Some(socket)) = &mut self.stream
            && let Ok(length) = socket.write_vectored(bufs)
        {
            return Poll::Ready(Ok(length));
        }
        self.stream
            .pinned()?
            .poll_write_vectored(cx, bufs)
            .map_err(|error| self.activity.note(error))
    }

    /// h2 would give each larger event a system call of its own. HTTP/1 asks for such writes itself.
    fn is_write_vectored(&self) -> bool {
        false
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if !matches!(self.stream, Stream::Unwatched(_)) {
            ready!(self.stream.pinned()?.poll_flush(cx))
                .map_err(|error| self.activity.note(error))?;
        }
        self.activity.unflushed.store(false, Relaxed);
        self.activity.flushes.fetch_add(1, Relaxed);
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream.pinned()?.poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use tokio::{net::TcpListener, sync::Semaphore, task::coop::unconstrained};

    use super::*;

    #[tokio::test]
    async fn a_client_that_always_has_more_to_send_gives_others_a_turn() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let mut client = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        client.write_all(&[0; 10_000]).await.unwrap();
        let socket = listener.accept().await.unwrap().0.into_std().unwrap();
        let ticket =
            ConnectionTicket::new(Arc::new(Semaphore::new(1)).try_acquire_owned().unwrap());
        let socket = mio::net::TcpStream::from_std(socket);
        let mut connection = Connection::open(socket, None, ticket).await.unwrap();
        connection.read_exact(&mut [0; 2 * LOOK_AHEAD_BYTES]).await.unwrap();

        let mut reads = 0;
        while unconstrained(connection.read_u8()).now_or_never().is_some() {
            reads += 1;
        }
        assert!((1..=usize::from(MAX_READS_IN_A_ROW)).contains(&reads), "{reads}");
    }
}
