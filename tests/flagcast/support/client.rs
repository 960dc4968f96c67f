//! Requests to a port on loopback, over any transport.

use std::{
    fmt::Display,
    io::{self, Read},
    sync::Arc,
};

use bytes::Bytes;
use flate2::read::GzDecoder;
use http::{HeaderMap, Request};
use http_body_util::{BodyExt, Full};
use hyper_util::rt::TokioIo;
use serde_json::Value;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
};
use tokio_rustls::{TlsConnector, client::TlsStream};

use super::{Stream, TOKEN, certificates::Certificates};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Transport {
    Http10,
    Http11,
    Http2,
}

pub trait Io: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Io for T {}

#[derive(Clone)]
pub struct Client {
    pub port: u16,
    /// With these, it speaks TLS.
    pub certificates: Option<Arc<Certificates>>,
}

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: String,
}

impl Answer {
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap()
    }

    #[track_caller]
    pub fn assert_error(&self, status: u16, code: &str, detail: &str) {
        assert_eq!((self.status, self.json()["error"].as_str()), (status, Some(code)), "{self:?}");
        assert!(self.json()["detail"].as_str().unwrap().contains(detail), "{self:?}");
    }
}

pub fn stream_path(key: &str) -> String {
    format!("/sse/environments/{key}/stream")
}

pub fn publish_path(key: &str) -> String {
    format!("/sse/environments/{key}/queue-change")
}

pub fn change(key: &str, body: impl Into<Bytes>) -> Request<Bytes> {
    let request =
        Request::post(publish_path(key)).header("authorization", format!("Token {TOKEN}"));
    request.body(body.into()).unwrap()
}

impl Client {
    pub fn plain(port: u16) -> Self {
        Self { port, certificates: None }
    }

    pub fn url(&self) -> String {
        let scheme = if self.certificates.is_some() { "https" } else { "http" };
        format!("{scheme}://127.0.0.1:{}", self.port)
    }

    pub async fn tcp(&self) -> io::Result<TcpStream> {
        let socket = TcpStream::connect(("127.0.0.1", self.port)).await?;
        socket.set_nodelay(true)?;
        Ok(socket)
    }

    pub async fn tls(&self, socket: TcpStream, protocol: &str) -> io::Result<TlsStream<TcpStream>> {
        let connector =
            TlsConnector::from(self.certificates.as_ref().unwrap().client_config(protocol));
        let stream = connector.connect("localhost".try_into().unwrap(), socket).await?;
        assert_eq!(stream.get_ref().1.alpn_protocol(), Some(protocol.as_bytes()));
        Ok(stream)
    }

    pub async fn connect(&self, transport: Transport) -> io::Result<Box<dyn Io>> {
        let socket = self.tcp().await?;
        Ok(match (&self.certificates, transport) {
            (None, _) => Box::new(socket),
            (_, Transport::Http2) => Box::new(self.tls(socket, "h2").await?),
            _ => Box::new(self.tls(socket, "http/1.1").await?),
        })
    }

    pub async fn try_send(
        &self,
        request: Request<Bytes>,
    ) -> Result<Answer, Box<dyn std::error::Error + Send + Sync>> {
        let io = TokioIo::new(self.connect(Transport::Http11).await?);
        let (mut sender, connection) = hyper::client::conn::http1::handshake(io).await?;
        tokio::spawn(connection);
        let mut request = request.map(Full::new);
        request.headers_mut().insert("host", "localhost".try_into()?);
        let (head, body) = sender.send_request(request).await?.into_parts();
        let (bytes, mut body) = (body.collect().await?.to_bytes(), String::new());
        match head.headers.get("content-encoding") {
            Some(_) => GzDecoder::new(&*bytes).read_to_string(&mut body)?,
            None => (&*bytes).read_to_string(&mut body)?,
        };
        Ok(Answer { status: head.status.as_u16(), headers: head.headers, body })
    }

    pub async fn send(&self, request: Request<Bytes>) -> Answer {
        self.try_send(request).await.unwrap()
    }

    pub async fn get(&self, path: &str) -> Answer {
        self.send(Request::get(path).body(Bytes::new()).unwrap()).await
    }

    /// `name` is a whole sample's name, labels included, less `flagcast_`.
    pub async fn metric(&self, name: &str) -> f64 {
        let (page, start) = (self.get("/metrics").await.body, format!("flagcast_{name} "));
        let value = page.lines().find_map(|line| line.strip_prefix(&start));
        value.unwrap_or_else(|| panic!("no metric {name}")).parse().unwrap()
    }

    pub async fn try_publish(&self, key: &str, time: impl Display) -> Answer {
        self.send(change(key, format!(r#"{{"updated_at": {time}}}"#))).await
    }

    /// Returns the change's id.
    pub async fn publish(&self, key: &str, time: impl Display) -> String {
        let answer = self.try_publish(key, time).await;
        assert_eq!(answer.status, 200, "{answer:?}");
        answer.json()["id"].as_str().unwrap().to_owned()
    }

    /// Returns the id of a change that has these fields besides its time.
    pub async fn announce(&self, key: &str, time: u64, mut fields: Value) -> String {
        fields["updated_at"] = time.into();
        let answer = self.send(change(key, fields.to_string())).await;
        assert_eq!(answer.status, 200, "{answer:?}");
        answer.json()["id"].as_str().unwrap().to_owned()
    }

    pub async fn get_with(&self, path: &str, header: (&str, &str)) -> Answer {
        self.send(Request::get(path).header(header.0, header.1).body(Bytes::new()).unwrap()).await
    }

    pub async fn stream(&self, path: &str) -> Stream {
        self.open(Transport::Http11, path, &[]).await
    }

    /// Tries again after a 503, as a publisher does.
    pub async fn publish_with_retry(&self, key: &str, time: u64) -> String {
        let mut id = None;
        super::eventually("the change is taken", async || {
            id = self.try_publish(key, time).await.json()["id"].as_str().map(String::from);
            id.is_some()
        })
        .await;
        id.unwrap()
    }

    pub async fn subscribe(&self, key: &str) -> Stream {
        self.open(Transport::Http11, &stream_path(key), &[]).await
    }

    /// An HTTP/1.1 stream and an HTTP/2 one, since each has its own write path.
    pub async fn subscribe_both_ways(&self, key: &str) -> [Stream; 2] {
        [self.subscribe(key).await, self.open(Transport::Http2, &stream_path(key), &[]).await]
    }

    pub async fn open(&self, transport: Transport, path: &str, headers: &[(&str, &str)]) -> Stream {
        let stream = Stream::open(self, transport, path, headers).await.unwrap();
        assert_eq!(stream.status, 200);
        stream
    }

    /// An HTTP/2 connection whose streams start with this flow-control window.
    pub async fn http2(&self, window: u32) -> io::Result<Http2> {
        let mut builder = h2::client::Builder::new();
        builder
            .initial_window_size(window)
            .initial_connection_window_size(1 << 30)
            .data_frame_budget(1 << 30);
        let handshake = builder.handshake(self.connect(Transport::Http2).await?).await;
        let (sender, mut connection) = handshake.map_err(io::Error::other)?;
        let (windows, mut wanted) = tokio::sync::mpsc::unbounded_channel();
        tokio::spawn(async move {
            loop {
                tokio::select! {
                    _ = &mut connection => return,
                    Some(window) = wanted.recv() => connection.set_initial_window_size(window).unwrap(),
                }
            }
        });
        Ok(Http2 { sender, windows })
    }
}

pub struct Http2 {
    sender: h2::client::SendRequest<Bytes>,
    windows: tokio::sync::mpsc::UnboundedSender<u32>,
}

impl Http2 {
    pub const OPEN: u32 = 65_535;

    pub fn set_window(&self, window: u32) {
        self.windows.send(window).unwrap();
    }

    pub async fn request(
        &self,
        request: Request<Bytes>,
    ) -> Result<http::Response<h2::RecvStream>, h2::Error> {
        let (mut head, body) = request.into_parts();
        head.uri = format!("http://localhost{}", head.uri).parse().unwrap();
        let mut sender = self.sender.clone().ready().await?;
        let (response, mut send) =
            sender.send_request(Request::from_parts(head, ()), body.is_empty())?;
        if !body.is_empty() {
            send.send_data(body, true)?;
        }
        response.await
    }

    /// Sends the head, and leaves the body to the caller.
    pub async fn begin(
        &self,
        mut request: Request<()>,
    ) -> (h2::client::ResponseFuture, h2::SendStream<Bytes>) {
        *request.uri_mut() = format!("http://localhost{}", request.uri()).parse().unwrap();
        self.sender.clone().ready().await.unwrap().send_request(request, false).unwrap()
    }

    /// A stream that nobody reads, so its window is never widened.
    pub async fn subscribe(&self, key: &str) -> http::Response<h2::RecvStream> {
        let response =
            self.request(Request::get(stream_path(key)).body(Bytes::new()).unwrap()).await.unwrap();
        assert_eq!(response.status(), 200);
        response
    }
}
