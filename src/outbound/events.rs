//! Reads server-sent events from any server, in any spelling that the standard allows.

use std::collections::VecDeque;

use http_body_util::BodyExt;
use hyper::body::Incoming;

use super::error::ClientError;

const MAX_EVENT_BYTES: usize = 64 << 10;

#[derive(Debug, Default, PartialEq)]
pub struct Event {
    pub id: Option<String>,
    pub name: String,
    pub data: String,
}

#[derive(Debug, PartialEq)]
pub enum Item {
    Event(Event),
    /// A comment, or an event named `heartbeat`.
    Heartbeat,
    /// The server's advice on when to reconnect, which flagcast opens each stream with.
    Retry,
}

pub struct EventStream {
    body: Incoming,
    parser: Parser,
}

impl EventStream {
    pub fn new(body: Incoming) -> Self {
        Self { body, parser: Parser::default() }
    }

    /// `None` at a clean end. Nothing is lost if the wait is cancelled.
    pub async fn next(&mut self) -> Result<Option<Item>, ClientError> {
        while self.parser.items.is_empty() {
            let Some(frame) = self.body.frame().await else { break };
            let frame = frame.map_err(|error| ClientError::caused_by(&error))?;
            self.parser.feed(frame.data_ref().map_or(&[], |bytes| bytes))?;
        }
        Ok(self.parser.items.pop_front())
    }
}

#[derive(Default)]
struct Parser {
    line: Vec<u8>,
    after_carriage_return: bool,
    event: Event,
    items: VecDeque<Item>,
}

impl Parser {
    fn feed(&mut self, bytes: &[u8]) -> Result<(), ClientError> {
        for &byte in bytes {
            match (byte, std::mem::replace(&mut self.after_carriage_return, byte == b'\r')) {
                (b'\n', true) => {}
                (b'\n' | b'\r', _) => self.end_line(),
                _ if self.line.len() + self.event.data.len() < MAX_EVENT_BYTES => {
                    self.line.push(byte)
                }
                _ => return Err(ClientError::Failed("an event is over 64 KiB".into())),
            }
        }
        Ok(())
    }

    fn end_line(&mut self) {
        let line = std::mem::take(&mut self.line);
        let line = String::from_utf8_lossy(&line);
        let line = line.trim_start_matches('\u{feff}');
        let (field, value) = line.split_once(':').unwrap_or((line, ""));
        let value = value.strip_prefix(' ').unwrap_or(value);
        match field {
            _ if line.is_empty() => self.end_event(),
            "" => self.items.push_back(Item::Heartbeat),
            "retry" => self.items.push_back(Item::Retry),
            "id" => self.event.id = Some(value.into()),
            "event" => self.event.name = value.into(),
            "data" => self.event.data.extend([value, "\n"]),
            _ => {}
        }
    }

    fn end_event(&mut self) {
        let mut event = std::mem::take(&mut self.event);
        if event.name == "heartbeat" {
            self.items.push_back(Item::Heartbeat);
        } else if event.data.pop().is_some() {
            self.items.push_back(Item::Event(event));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_line_ending_and_any_split_give_the_same_items() {
        let text = "\u{feff}retry: 5\n\n:hi\nid:7\nevent: é\ndata:{\ndata: }\nnovel: x\n\nevent: heartbeat\ndata: {}\n\n";
        for text in ["\n", "\r\n", "\r"].map(|ending| text.replace('\n', ending)) {
            for size in 1..text.len() {
                let mut parser = Parser::default();
                text.as_bytes().chunks(size).for_each(|piece| parser.feed(piece).unwrap());
                let event = Event { id: Some("7".into()), name: "é".into(), data: "{\n}".into() };
                assert_eq!(
                    parser.items,
                    [Item::Retry, Item::Heartbeat, Item::Event(event), Item::Heartbeat]
                );
            }
        }
    }

    #[test]
    fn an_endless_event_is_refused() {
        assert!(Parser::default().feed("data: x\n".repeat(40_000).as_bytes()).is_err());
    }
}
