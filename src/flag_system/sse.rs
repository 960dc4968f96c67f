//! The framing that every server-sent event stream shares.

use std::{fmt::Display, ops::Range};

use bytes::Bytes;

use crate::change::ChangeId;

/// Ends an HTTP/1.1 body.
pub const LAST_CHUNK: &[u8] = b"0\r\n\r\n";

/// How long a browser waits before it reconnects. Each stream gets its own value, so that
/// clients that lost a node together don't come back together.
const RETRY_MILLIS: Range<u32> = 1000..5000;

/// One event or comment. It is always written whole, as one chunk: several SDKs parse by hand.
#[derive(Clone, Debug)]
pub struct Frame {
    chunk: Bytes,
    text: Bytes,
}

impl Frame {
    /// Writes nothing, but sends whatever the transport still holds, such as the response's head.
    pub const NOTHING: Self = Self::fixed(b"", b"");

    /// The first line of every stream.
    pub fn opening() -> Self {
        Self::new(&format!("retry: {}\n\n", fastrand::u32(RETRY_MILLIS)))
    }

    /// `data` must print as one line.
    pub fn event(id: impl Into<Option<ChangeId>>, name: &str, data: impl Display) -> Self {
        match id.into() {
            Some(id) => Self::new(&format!("id: {id}\nevent: {name}\ndata: {data}\n\n")),
            None => Self::event_without_id(name, data),
        }
    }

    /// An event that does not move the client's position.
    pub fn event_without_id(name: &str, data: impl Display) -> Self {
        Self::new(&format!("event: {name}\ndata: {data}\n\n"))
    }

    /// As HTTP/1.0 and HTTP/2 carry it.
    pub fn text(&self) -> &Bytes {
        &self.text
    }

    /// As HTTP/1.1 carries it.
    pub fn chunk(&self) -> &Bytes {
        &self.chunk
    }

    fn new(text: &str) -> Self {
        let chunk = Bytes::from(format!("{:x}\r\n{text}\r\n", text.len()));
        let end = chunk.len() - "\r\n".len();
        Self { text: chunk.slice(end - text.len()..end), chunk }
    }

    const fn fixed(chunk: &'static [u8], text: &'static [u8]) -> Self {
        Self { chunk: Bytes::from_static(chunk), text: Bytes::from_static(text) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Heartbeat {
    /// Invisible to clients. Flagsmith's Python SDK takes every event for an update.
    Comment,
    /// For watchdogs in browsers, and for proxies that don't count comments as traffic.
    Event,
}

impl Heartbeat {
    pub const fn frame(self) -> Frame {
        match self {
            Self::Comment => Frame::fixed(b"d\r\n: heartbeat\n\n\r\n", b": heartbeat\n\n"),
            Self::Event => Frame::fixed(
                b"1b\r\nevent: heartbeat\ndata: {}\n\n\r\n",
                b"event: heartbeat\ndata: {}\n\n",
            ),
        }
    }
}

/// A JSON string that stays on one line for every parser. Python's `splitlines` also breaks at
/// three characters that JSON leaves as they are.
pub fn quoted(text: &str) -> String {
    let json = serde_json::Value::from(text).to_string();
    json.replace('\u{85}', r"\u0085").replace('\u{2028}', r"\u2028").replace('\u{2029}', r"\u2029")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn unchunk(chunk: &[u8]) -> &str {
        let (size, rest) = str::from_utf8(chunk).unwrap().split_once("\r\n").unwrap();
        let (text, end) = rest.split_at(usize::from_str_radix(size, 16).unwrap());
        assert_eq!(end, "\r\n");
        text
    }

    #[test]
    fn the_fixed_frames_state_their_own_length() {
        for frame in [Heartbeat::Comment.frame(), Heartbeat::Event.frame(), Frame::opening()] {
            assert_eq!(unchunk(frame.chunk()).as_bytes(), frame.text());
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn an_event_is_one_chunk_of_three_lines(sequence: u64, data in "(?s).{0,300}") {
            let id = ChangeId { stamp: 0, sequence };
            let json = serde_json::Value::from(data);
            let frame = Frame::event(id, "changed", &json);
            let text = unchunk(frame.chunk());
            prop_assert_eq!(text.as_bytes(), frame.text());
            let lines: Vec<_> = text.split(['\n', '\r']).collect();
            let (id, data) = (format!("id: 0-{sequence}"), format!("data: {json}"));
            prop_assert_eq!(lines, [&id, "event: changed", &data, "", ""]);
        }
    }
}
