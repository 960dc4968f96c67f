//! A client's view of an event stream. It is as strict as the SDKs that parse by hand.

use std::{io, time::Instant};

use bytes::Bytes;
use http::{HeaderMap, HeaderName, Request};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    sync::mpsc,
    task::JoinHandle,
};

use super::{
    TIMEOUT, Transport,
    client::{Client, Http2, Io},
};

#[derive(Clone, Debug, PartialEq)]
pub enum Item {
    Retry(u32),
    Comment(String),
    Event(Event),
    /// With the last chunk or END_STREAM.
    End,
    Broken,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Event {
    pub id: String,
    pub name: String,
    pub data: String,
}

impl Event {
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.data).unwrap()
    }

    pub fn time(&self) -> f64 {
        self.json()["updated_at"].as_f64().unwrap()
    }
}

pub struct Stream {
    pub status: u16,
    pub headers: HeaderMap,
    /// When the item that was last taken arrived.
    pub heard_at: Instant,
    items: mpsc::UnboundedReceiver<(Item, Instant)>,
    reader: JoinHandle<()>,
    last_id: String,
}

impl Stream {
    pub async fn open(
        client: &Client,
        transport: Transport,
        path: &str,
        headers: &[(&str, &str)],
    ) -> io::Result<Self> {
        if transport == Transport::Http2 {
            let request = headers
                .iter()
                .fold(Request::get(path), |request, (name, value)| request.header(*name, *value));
            let connection = client.http2(Http2::OPEN).await?;
            let response = connection.request(request.body(Bytes::new()).unwrap()).await;
            return response.map(Self::from).map_err(io::Error::other);
        }
        let mut io = client.connect(transport).await?;
        let minor = u8::from(transport == Transport::Http11);
        let headers: String =
            headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        io.write_all(
            format!("GET {path} HTTP/1.{minor}\r\nHost: localhost\r\n{headers}\r\n").as_bytes(),
        )
        .await?;
        Self::from_http1(BufReader::new(io)).await
    }

    pub async fn from_http1(mut io: BufReader<Box<dyn Io>>) -> io::Result<Self> {
        let status = line(&mut io).await?[9..12].parse().unwrap();
        let mut headers = HeaderMap::new();
        while let Some((name, value)) = line(&mut io).await?.split_once(": ") {
            headers.insert(name.parse::<HeaderName>().unwrap(), value.parse().unwrap());
        }
        let (chunked, is_direct) =
            (headers.contains_key("transfer-encoding"), headers.contains_key("x-accel-buffering"));
        Ok(Self::read(status, headers, move |mut parser| async move {
            let ending = async {
                loop {
                    let mut piece = vec![0; 4096];
                    if chunked {
                        piece.resize(usize::from_str_radix(&line(&mut io).await?, 16).unwrap(), 0);
                        io.read_exact(&mut piece).await?;
                        assert_eq!(line(&mut io).await?, "");
                        assert!(
                            !is_direct || piece.is_empty() || piece.ends_with(b"\n\n"),
                            "an event was split"
                        );
                    } else {
                        let length = io.read(&mut piece).await?;
                        piece.truncate(length);
                    }
                    if piece.is_empty() {
                        return io::Result::Ok(());
                    }
                    parser.feed(&piece);
                }
            };
            let is_clean = ending.await.is_ok();
            parser.end(is_clean);
        }))
    }

    fn read<F>(status: u16, headers: HeaderMap, read: impl FnOnce(Parser) -> F) -> Self
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let (sender, items) = mpsc::unbounded_channel();
        let reader = tokio::spawn(read(Parser { sender, pending: String::new() }));
        Self { status, headers, heard_at: Instant::now(), items, reader, last_id: String::new() }
    }

    /// Waits as long as it takes.
    pub async fn listen(&mut self) -> Item {
        let (item, at) = self.items.recv().await.expect("the stream is over");
        self.heard_at = at;
        item
    }

    pub async fn item(&mut self) -> Item {
        tokio::time::timeout(TIMEOUT, self.listen()).await.expect("the stream is silent")
    }

    /// The next event with a new id. Heartbeats and repeats are passed over.
    pub async fn change(&mut self) -> Event {
        let next = async {
            loop {
                match self.listen().await {
                    Item::Event(event) if !event.id.is_empty() && event.id != self.last_id => {
                        return event;
                    }
                    item @ (Item::End | Item::Broken) => panic!("expected a change, got {item:?}"),
                    _ => {}
                }
            }
        };
        let event = tokio::time::timeout(TIMEOUT, next).await.expect("no change came");
        self.last_id.clone_from(&event.id);
        event
    }

    /// Passes over earlier changes, which a later one may cover.
    pub async fn reaches(&mut self, time: u64) -> Event {
        loop {
            let event = self.change().await;
            assert!(event.time() <= time as f64, "expected {time}, got {event:?}");
            if event.time() == time as f64 {
                return event;
            }
        }
    }

    /// The events up to the next heartbeat, which shows that the stream had nothing more to say.
    pub async fn events_until_heartbeat(&mut self) -> Vec<Event> {
        let mut events = Vec::new();
        loop {
            match self.item().await {
                Item::Retry(_) => {}
                Item::Comment(_) => return events,
                Item::Event(event) if event.name == "heartbeat" => return events,
                Item::Event(event) => events.push(event),
                item => panic!("expected a heartbeat, got {item:?}"),
            }
        }
    }

    /// Returns `End` or `Broken`.
    pub async fn ending(&mut self) -> Item {
        let last = async {
            loop {
                if let item @ (Item::End | Item::Broken) = self.listen().await {
                    return item;
                }
            }
        };
        tokio::time::timeout(5 * TIMEOUT, last).await.expect("the stream did not end")
    }
}

impl From<http::Response<h2::RecvStream>> for Stream {
    fn from(response: http::Response<h2::RecvStream>) -> Self {
        let (head, mut body) = response.into_parts();
        Self::read(head.status.as_u16(), head.headers, |mut parser| async move {
            while let Some(piece) = body.data().await {
                let Ok(piece) = piece else { return parser.end(false) };
                body.flow_control().release_capacity(piece.len()).ok();
                parser.feed(&piece);
            }
            parser.end(true);
        })
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.reader.abort();
    }
}

async fn line(io: &mut BufReader<Box<dyn Io>>) -> io::Result<String> {
    let mut line = String::new();
    io.read_line(&mut line).await?;
    line.strip_suffix("\r\n").map(str::to_owned).ok_or(io::ErrorKind::UnexpectedEof.into())
}

struct Parser {
    sender: mpsc::UnboundedSender<(Item, Instant)>,
    pending: String,
}

impl Parser {
    fn feed(&mut self, bytes: &[u8]) {
        self.pending.push_str(str::from_utf8(bytes).unwrap());
        while let Some(end) = bytes.contains(&b'\n').then(|| self.pending.find("\n\n")).flatten() {
            let block: String = self.pending.drain(..end + 2).collect();
            let mut event = Event::default();
            let mut other = None;
            for line in block.trim_end().split('\n') {
                match line.split_once(": ").unwrap() {
                    ("", comment) => other = Some(Item::Comment(comment.into())),
                    ("retry", millis) => other = Some(Item::Retry(millis.parse().unwrap())),
                    ("id", id) => event.id = id.into(),
                    ("event", name) => event.name = name.into(),
                    ("data", data) => event.data = data.into(),
                    _ => panic!("a strange line: {line}"),
                }
            }
            self.sender.send((other.unwrap_or(Item::Event(event)), Instant::now())).ok();
        }
    }

    fn end(self, is_clean: bool) {
        self.sender.send((if is_clean { Item::End } else { Item::Broken }, Instant::now())).ok();
    }
}
