//! A mirrored flag API's document, as far as the mirror needs to know it.

use std::sync::Arc;

use bytes::Bytes;

use super::{flagsmith, options::UpstreamOptions, sse::Frame, unleash};
use crate::change::{Details, EnvironmentKey, Time};

pub struct Document {
    /// What is stored. It parses to an equal document.
    pub json: Bytes,
    /// Of all that clients could get from it.
    pub fingerprint: u64,
    /// It may lag, stand still or go back.
    pub updated_at: Option<Time>,
    /// Where there is one, it only grows.
    pub revision: Option<u64>,
    content: Content,
}

enum Content {
    Flagsmith(Arc<flagsmith::Snapshot>),
    Unleash(Box<unleash::Snapshot>),
}

impl From<flagsmith::Snapshot> for Document {
    fn from(snapshot: flagsmith::Snapshot) -> Self {
        let (json, fingerprint, updated_at) =
            (snapshot.json.clone(), snapshot.fingerprint, snapshot.updated_at);
        Self {
            json,
            fingerprint,
            updated_at,
            revision: None,
            content: Content::Flagsmith(snapshot.into()),
        }
    }
}

impl From<unleash::Snapshot> for Document {
    fn from(snapshot: unleash::Snapshot) -> Self {
        let (json, fingerprint, revision) =
            (snapshot.json.clone(), snapshot.fingerprint, snapshot.revision);
        Self {
            json,
            fingerprint,
            updated_at: None,
            revision,
            content: Content::Unleash(snapshot.into()),
        }
    }
}

impl Document {
    pub fn flagsmith(&self) -> Option<&Arc<flagsmith::Snapshot>> {
        if let Content::Flagsmith(snapshot) = &self.content { Some(snapshot) } else { None }
    }

    pub fn unleash(&self) -> Option<&unleash::Snapshot> {
        if let Content::Unleash(snapshot) = &self.content { Some(snapshot) } else { None }
    }

    /// `None` if it does not name one.
    pub fn environment(&self) -> Option<EnvironmentKey> {
        self.flagsmith()?.environment()
    }

    /// It stays the same when the environment gets a new key.
    pub fn environment_id(&self) -> Option<i64> {
        self.flagsmith()?.engine.id
    }

    /// `expected` is `None` if any environment will do.
    pub fn is_of(&self, expected: Option<&EnvironmentKey>) -> bool {
        match &self.content {
            Content::Flagsmith(it) => {
                it.environment().is_some_and(|key| expected.is_none_or(|it| *it == key))
            }
            Content::Unleash(_) => true,
        }
    }

    /// Of its environment, for the log.
    pub fn name(&self) -> &str {
        match &self.content {
            Content::Flagsmith(snapshot) => &snapshot.engine.name,
            Content::Unleash(snapshot) => snapshot.environment_name(),
        }
    }

    /// Where answers from the copy can differ from the flag API's.
    pub fn warning(&self, options: &UpstreamOptions) -> Option<String> {
        self.flagsmith()?.engine.warning(options.identities)
    }

    pub fn change_since(&self, old: &Self) -> Details {
        match (&self.content, &old.content) {
            (Content::Flagsmith(new), Content::Flagsmith(old)) => {
                new.content.change_since(&old.content)
            }
            (Content::Unleash(new), Content::Unleash(old)) => new.change_since(old),
            _ => Details::default(),
        }
    }

    /// All of it as one event, if the system streams its state. `time` is that of its announcement.
    pub fn whole_event(&self, time: Time) -> Option<Frame> {
        Some(unleash::hydration(self.unleash()?, time))
    }

    /// What turns `old` into this.
    pub fn delta_event(&self, old: &Self, time: Time) -> Option<Frame> {
        unleash::delta(self.unleash()?, old.unleash()?, time)
    }
}
