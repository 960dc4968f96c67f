//! What goes into the protocol, and what comes out.

use std::{sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::{
    catalog::{Catalog, Checks, StoredCopy},
    ids::{KeyDigest, MirrorId, NodeId},
    version::Version,
};
use crate::{
    change::{Change, EnvironmentKey, Stored, Time},
    flag_system::Document,
    store::{Origin, StoreError},
    upstream::{Edition, Fault, History},
};

pub enum Input {
    /// A request waits at the mirror's gate.
    Asked(MirrorId),
    /// The mirror has had a request, or has a stream or a webhook.
    Used(MirrorId),
    /// The flag API says that it has a change.
    Hint(MirrorId),
    /// Some client may have got a wrong answer, so all should refetch.
    Repeat(MirrorId),
    /// A change of the mirror's environment, whoever made it.
    Heard(MirrorId, Stored),
    /// The store may have lost changes, or the node may have missed some.
    Resync(MirrorId),
    Heartbeat(Heartbeat),
    /// The node is shutting down.
    Stop,

    /// With its revision. Each input from here on answers the [`Action`] of the same name.
    Read(Result<(u64, Arc<Catalog>), StoreError>),
    /// `None` if another node wrote first.
    Write(Result<Option<u64>, StoreError>),
    /// The latest copy first.
    Import(Result<Vec<Import>, StoreError>),
    Job(MirrorId, Result<Done, StoreError>),
    /// With the time that the flag API took.
    Fetch(Fetch, Result<Arc<Document>, Fault>, Duration),
}

pub enum Action {
    Read,
    Write {
        catalog: Arc<Catalog>,
        revision: u64,
        is_durable: bool,
    },
    /// Look for the copies that an earlier release stored for these keys.
    Import(Vec<KeyDigest>),
    Job(MirrorId, Job),
    Fetch(Fetch),
    /// The pieces with this name. What a failure leaves behind expires.
    Remove(MirrorId, u64),
    Send(Heartbeat),
    /// To this node's clients only, since the store can't be used.
    LocalEvent {
        mirror: MirrorId,
        time: Time,
        is_repeat: bool,
    },
    /// The flag API's database seems to have been restored.
    WarnOfRestore(KeyDigest),
}

/// One mirror's work at the store. A mirror has one at a time.
pub enum Job {
    Load(StoredCopy),
    Upload { name: u64, content: Content },
    LookUpLatest(EnvironmentKey),
    Append(EnvironmentKey, Change, Origin),
}

pub enum Done {
    /// `None` if a piece is missing or damaged.
    Loaded(Option<Content>),
    Uploaded {
        pieces: usize,
    },
    /// The environment's latest change.
    Latest(Option<Stored>),
}

/// What a stored copy's pieces hold.
#[derive(Clone)]
pub struct Content {
    pub document: Arc<Document>,
    pub history: History,
}

pub struct Fetch {
    pub key: KeyDigest,
    /// Of the node's copy.
    pub fingerprint: Option<u64>,
    pub(super) mirror: MirrorId,
    pub(super) began: Instant,
    pub(super) began_at: Time,
    /// Some node may be waiting for its result.
    pub(super) is_awaited: bool,
    /// The node's copy at that time, and the others that it knew of.
    pub(super) basis: Version,
    pub(super) others: Vec<Unsettled>,
}

/// A copy that is not known to be earlier or later than another.
pub type Unsettled = (Version, Edition);

pub struct Import {
    pub key: KeyDigest,
    pub content: Content,
    pub checks: Checks,
    /// Of its announcement.
    pub stamp: u64,
    pub time: Time,
}

/// Each node sends one a second, and at once when it has news. A lost one costs a moment's wait, and
/// never a wrong answer.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Heartbeat {
    pub node: NodeId,
    /// It has changed the catalog, so the others should read that now.
    pub has_written: bool,
    /// The stamps of the unannounced copies that it knows of. It answers from no earlier copy.
    pub knows: Vec<u64>,
    /// The mirrors in use, each with the seconds since its last use.
    pub used: Vec<(MirrorId, u64)>,
    pub hints: Vec<MirrorId>,
    pub unsettled: Vec<(MirrorId, Unsettled)>,
}
