//! One subscriber whose owner decides what to write, and may need the flag API to know.
//!
//! It has a consumer, holds acknowledgements back and ends by the same rules as any stream.

use std::{collections::VecDeque, future::poll_fn, pin::Pin, task::Poll, time::Duration};

use tokio::time::{Sleep, sleep_until};

use super::{
    Headcount, Hub, Millis,
    arrears::Arrears,
    directory::{Notice, StationId, Watcher},
    dispatcher::Request,
    lifetime::{self, Outlook},
    recent::{Recent, Version},
};
use crate::{
    access::KeyId,
    change::{EnvironmentKey, Position, Stored, Time},
    dialect::flagsmith::Habit,
    mailbox::Mailbox,
    store::{ClientId, Entry},
    telemetry::METRICS,
};

/// While the flag API is down. A later receipt covers those that are forgotten.
const MOST_OWED: usize = 8;
/// A timer can't be set for never.
const FARTHEST_END: Millis = 1 << 35;

pub enum Cue {
    /// The client is owed values that were fetched after this.
    Change {
        version: Version,
        latest: Option<Stored>,
    },
    /// It is old, or the node is leaving. Its client should reconnect.
    End,
    KeyRemoved,
}

pub struct Line {
    hub: Hub,
    key: EnvironmentKey,
    client_key: KeyId,
    client: ClientId,
    station: StationId,
    inbox: Mailbox<Notice>,
    born: Millis,
    end: Pin<Box<Sleep>>,
    arrears: Arrears,
    written: Version,
    owed: VecDeque<Owed>,
}

struct Owed {
    version: Version,
    through: Position,
    accepted_at: Time,
}

impl Line {
    pub fn open(hub: &Hub, key: EnvironmentKey, client_key: KeyId) -> Self {
        let (station, inbox, headcount) =
            (hub.next_station(), Mailbox::default(), Headcount::default());
        headcount.set(1);
        let watcher = Watcher { inbox: inbox.clone(), headcount };
        hub.0.requests.post(Request::Watch { key: key.clone(), station, watcher });
        let mut line = Self {
            hub: hub.clone(),
            key,
            client_key,
            client: hub.next_client(),
            station,
            inbox,
            born: hub.now(),
            end: Box::pin(sleep_until(hub.0.started)),
            arrears: Arrears::default(),
            written: 0,
            owed: VecDeque::new(),
        };
        line.plan_end(&Outlook::Steady);
        line
    }

    /// Nothing is lost if the wait is cancelled.
    pub async fn next(&mut self) -> Cue {
        poll_fn(|cx| {
            let notices = self.inbox.take(cx);
            if !notices.is_empty() && !self.is_admitted() {
                return Poll::Ready(Cue::KeyRemoved);
            }
            match notices.into_iter().filter_map(|notice| self.hear(notice)).last() {
                Some(cue) => Poll::Ready(cue),
                None => self.end.as_mut().poll(cx).map(|()| Cue::End),
            }
        })
        .await
    }

    /// The operating system has taken all that the client is owed as of `version`.
    pub fn written(&mut self, version: Version) {
        let version = version.min(self.arrears.version());
        if version <= self.written {
            return;
        }
        self.arrears.moved(self.written, version);
        self.written = version;
        let paid = std::iter::from_fn(|| self.owed.pop_front_if(|owed| owed.version <= version));
        if let Some(Owed { through, accepted_at, .. }) = paid.last() {
            METRICS.delivery_seconds.observe(Time::now().since(accepted_at).as_secs_f64());
            self.record(Entry::Written { client: self.client, through });
        }
    }

    /// For a client that has no values which a change could touch.
    pub fn owes_nothing(&mut self) {
        self.written(self.arrears.version());
    }

    fn is_admitted(&self) -> bool {
        self.hub.0.access.current().admits(&self.key, Some(self.client_key))
    }

    fn hear(&mut self, notice: Notice) -> Option<Cue> {
        match notice {
            Notice::Latest { recent, duty, .. } => {
                let cue = self.learn(&recent);
                self.arrears.hold(duty.hold);
                return cue;
            }
            Notice::Outlook(outlook) => self.plan_end(&outlook),
            Notice::AccessChanged => {}
        }
        None
    }

    fn learn(&mut self, recent: &Recent) -> Option<Cue> {
        let (known, version, through) = (self.arrears.version(), recent.version, recent.position());
        if version <= known {
            return None;
        }
        self.arrears.advance(version - known, 1);
        if known == 0 {
            self.record(Entry::Opened {
                client: self.client,
                key: self.key.clone(),
                after: through,
            });
        } else if let Some(latest) = recent.latest() {
            self.owed.truncate(MOST_OWED - 1);
            self.owed.push_back(Owed { version, through, accepted_at: latest.change.accepted_at });
        }
        Some(Cue::Change { version, latest: recent.latest().cloned() })
    }

    fn plan_end(&mut self, outlook: &Outlook) {
        let hub = &self.hub.0;
        let end = lifetime::end(self.client, Habit::Streams, self.born, &hub.timing, outlook);
        self.end
            .as_mut()
            .reset(hub.started + Duration::from_millis(end.min(self.born + FARTHEST_END)));
    }

    fn record(&self, entry: Entry) {
        if self.hub.0.store.keeps_records() {
            self.hub.0.store.record(vec![entry]);
        }
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        self.record(Entry::Closed { client: self.client });
        self.hub.0.requests.post(Request::Unwatch { key: self.key.clone(), station: self.station });
    }
}
