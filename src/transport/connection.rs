//! A client's connection, with or without TLS. It notes what passes through it, because neither
//! hyper nor h2 says when bytes have reached the operating system.

use std::{
    io,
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
use tokio_rustls::{TlsAcceptor, server::TlsStream};

use super::{capacity::ConnectionTicket, turn};

const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
/// Holds most request heads whole, so that looking ahead costs no extra read.
const LOOK_AHEAD_BYTES: usize = 1000;
const LINGER: Duration = Duration::from_secs(2);
const MAX_BYTES_DISCARDED: u64 = 16 << 20;

pub struct Connection {
    stream: Stream,
    /// Read to tell the protocol, and not yet handed on.
    ahead: Bytes,
    activity: Arc<Activity>,
    ticket: ConnectionTicket,
}

enum Stream {
    Plain(TcpStream),
    Tls(Box<TlsStream<TcpStream>>),
}

trait Duplex: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Duplex for T {}

/// Only the connection's own task touches it; the atomics are there to make that task `Send`.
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
        socket: TcpStream,
        tls: Option<Arc<ServerConfig>>,
        ticket: ConnectionTicket,
    ) -> io::Result<Self> {
        // A client that says nothing costs no buffer.
        socket.readable().await?;
        let mut stream = match tls {
            Some(config) => {
                turn::count_handshake();
                Stream::Tls(Box::new(Box::pin(TlsAcceptor::from(config).accept(socket)).await?))
            }
            None => Stream::Plain(socket),
        };
        let mut ahead = Vec::with_capacity(LOOK_AHEAD_BYTES);
        while ahead.len() < HTTP2_PREFACE.len() && HTTP2_PREFACE.starts_with(&ahead) {
            if stream.pinned().read_buf(&mut ahead).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        Ok(Self { stream, ahead: ahead.into(), activity: Arc::default(), ticket })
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
        let (socket, tls) = match self.stream {
            Stream::Plain(socket) => (socket, None),
            Stream::Tls(stream) => {
                let (socket, tls) = stream.into_inner();
                (socket, Some(Box::new(tls)))
            }
        };
        Ok(RawConnection {
            socket: mio::net::TcpStream::from_std(socket.into_std()?),
            tls,
            _ticket: self.ticket,
        })
    }
}

impl Stream {
    fn pinned(&mut self) -> Pin<&mut dyn Duplex> {
        match self {
            Self::Plain(socket) => Pin::new(socket),
            Self::Tls(stream) => Pin::new(stream),
        }
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.ahead.is_empty() {
            ready!(self.stream.pinned().poll_read(cx, buf))
                .map_err(|error| self.activity.note(error))?;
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
        self.stream.pinned().poll_write(cx, buf).map_err(|error| self.activity.note(error))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.activity.note_write();
        self.stream
            .pinned()
            .poll_write_vectored(cx, bufs)
            .map_err(|error| self.activity.note(error))
    }

    /// h2 would give each larger event a system call of its own. HTTP/1 asks for such writes itself.
    fn is_write_vectored(&self) -> bool {
        false
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.stream.pinned().poll_flush(cx)).map_err(|error| self.activity.note(error))?;
        self.activity.unflushed.store(false, Relaxed);
        self.activity.flushes.fetch_add(1, Relaxed);
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream.pinned().poll_shutdown(cx)
    }
}
