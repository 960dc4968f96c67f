//! Opens a connection to a server: directly, or through the proxy that the variables name.

use std::{
    error::Error,
    io,
    pin::Pin,
    task::{Context, Poll},
};

use futures_util::future::BoxFuture;
use http::Uri;
use hyper::rt::{Read, ReadBufCursor, Write};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder, MaybeHttpsStream};
use hyper_util::{
    client::legacy::connect::{
        Connected, Connection, HttpConnector,
        proxy::{SocksV5, Tunnel},
    },
    rt::TokioIo,
};
use tokio::net::TcpStream;
use tower_service::Service;

use super::{proxy, trust::Trust};

/// The proxy itself may be reached over TLS. TLS with the server goes on top of this.
#[derive(Clone)]
pub struct Connector {
    direct: HttpConnector,
    to_proxy: HttpsConnector<HttpConnector>,
}

pub struct Socket {
    stream: MaybeHttpsStream<TokioIo<TcpStream>>,
    /// Its other end is a proxy that wants whole URLs in requests.
    is_forwarded: bool,
}

impl Connector {
    pub fn new(trust: &Trust) -> Self {
        let mut direct = HttpConnector::new();
        direct.enforce_http(false);
        direct.set_nodelay(true);
        let tls = HttpsConnectorBuilder::new().with_tls_config(trust.config.clone());
        Self { to_proxy: tls.https_or_http().enable_http1().wrap_connector(direct.clone()), direct }
    }

    async fn connect(mut self, target: Uri) -> Result<Socket, Box<dyn Error + Send + Sync>> {
        let mut is_forwarded = false;
        let stream = match proxy::for_target(&target) {
            None => self.direct.call(target).await?.into(),
            Some(proxy) if proxy.uri().scheme_str().is_some_and(|it| it.starts_with("socks")) => {
                let mut socks = SocksV5::new(proxy.uri().clone(), self.direct);
                if let Some((user, password)) = proxy.raw_auth() {
                    socks = socks.with_auth(user.into(), password.into());
                }
                socks.call(target).await?.into()
            }
            Some(proxy) if proxy::is_https(&target) => {
                let tunnel = Tunnel::new(proxy.uri().clone(), self.to_proxy);
                proxy
                    .basic_auth()
                    .cloned()
                    .into_iter()
                    .fold(tunnel, Tunnel::with_auth)
                    .call(target)
                    .await?
            }
            Some(proxy) => {
                is_forwarded = true;
                self.to_proxy.call(proxy.uri().clone()).await?
            }
        };
        Ok(Socket { stream, is_forwarded })
    }
}

impl Service<Uri> for Connector {
    type Response = Socket;
    type Error = Box<dyn Error + Send + Sync>;
    type Future = BoxFuture<'static, Result<Socket, Self::Error>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, target: Uri) -> Self::Future {
        Box::pin(self.clone().connect(target))
    }
}

impl Connection for Socket {
    fn connected(&self) -> Connected {
        Connected::new().proxy(self.is_forwarded)
    }
}

impl Read for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: ReadBufCursor<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl Write for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
