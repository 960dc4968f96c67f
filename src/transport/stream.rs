//! A connection's bytes, with or without TLS.

use std::{io, pin::Pin};

use rustls::ServerConnection;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
};
use tokio_rustls::server::TlsStream;

pub enum Stream {
    /// The runtime watches it only from its first use. A request for an event stream has often come
    /// whole with the connection, and its socket then goes straight to a pool.
    Unwatched(Option<mio::net::TcpStream>),
    Plain(TcpStream),
    Tls(Box<TlsStream<TcpStream>>),
}

pub trait Duplex: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Duplex for T {}

impl Stream {
    pub fn pinned(&mut self) -> io::Result<Pin<&mut dyn Duplex>> {
        if let Self::Unwatched(socket) = self
            && let Some(socket) = socket.take()
        {
            *self = Self::Plain(TcpStream::from_std(socket.into())?);
        }
        match self {
            Self::Unwatched(_) => Err(io::ErrorKind::NotConnected.into()),
            Self::Plain(socket) => Ok(Pin::new(socket)),
            Self::Tls(stream) => Ok(Pin::new(stream)),
        }
    }

    /// Takes it away from the runtime.
    pub fn into_parts(self) -> io::Result<(mio::net::TcpStream, Option<Box<ServerConnection>>)> {
        let (socket, tls) = match self {
            Self::Unwatched(socket) => {
                return Ok((socket.ok_or(io::ErrorKind::NotConnected)?, None));
            }
            Self::Plain(socket) => (socket, None),
            Self::Tls(stream) => {
                let (socket, tls) = stream.into_inner();
                (socket, Some(Box::new(tls)))
            }
        };
        Ok((mio::net::TcpStream::from_std(socket.into_std()?), tls))
    }
}
