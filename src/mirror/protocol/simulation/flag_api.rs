//! One Flagsmith environment, whose edits are numbered.

use std::{
    collections::BTreeMap,
    sync::{Arc, LazyLock},
};

use parking_lot::Mutex;
use serde_json::json;

use crate::{
    change::EnvironmentKey,
    flag_system::{Document, UpstreamKind},
    mirror::protocol::KeyDigest,
    upstream::{Cause, Fault},
};

pub type Edit = u64;

/// A node's way to the flag API.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Path {
    Well,
    /// The document is read at once, and arrives seconds later.
    Slow,
    Down,
    Serves(Edit),
    /// Some answers come from a replica that is a few edits behind.
    Lags,
}

#[derive(Default)]
pub struct FlagApi {
    pub current: Edit,
    /// Otherwise nothing in a document tells its age, and only the protocol can keep them in order.
    pub time_moves: bool,
    /// The first edit with the second client-side key.
    pub rekeyed_at: Option<Edit>,
    /// This edit has an older time than those before it.
    pub backdated: Option<Edit>,
    pub revoked: Option<KeyDigest>,
}

pub fn edit_in(document: &Document) -> Edit {
    document.name().parse().unwrap()
}

impl FlagApi {
    pub fn edit(&mut self) {
        self.current += 1;
    }

    pub fn environment(&self) -> EnvironmentKey {
        EnvironmentKey::new(self.client_key(self.current)).unwrap()
    }

    pub fn answer(
        &self,
        key: KeyDigest,
        path: Path,
        rng: &mut fastrand::Rng,
    ) -> Result<Arc<Document>, Fault> {
        Ok(self.document(match path {
            Path::Down => return Err(Cause::Unreachable.with("")),
            _ if self.revoked == Some(key) => return Err(Cause::KeyRefused.with("")),
            Path::Serves(edit) => edit,
            Path::Lags => self.current.saturating_sub(rng.u64(..3)),
            Path::Well | Path::Slow => self.current,
        }))
    }

    fn client_key(&self, edit: Edit) -> &'static str {
        if self.rekeyed_at.is_some_and(|first| edit >= first) { "second" } else { "first" }
    }

    fn document(&self, edit: Edit) -> Arc<Document> {
        type Parsed = BTreeMap<(Edit, &'static str, u64), Arc<Document>>;
        static PARSED: LazyLock<Mutex<Parsed>> = LazyLock::new(Mutex::default);
        let (key, time) = (self.client_key(edit), 1000 + if self.time_moves { edit } else { 0 });
        let time = if self.backdated == Some(edit) { 999 } else { time };
        let parse = || {
            let json = json!({
                "api_key": key, "name": edit.to_string(), "updated_at": time,
                "feature_states": [], "project": {},
            });
            Arc::new(UpstreamKind::Flagsmith.parse(vec![json.to_string().into()]).unwrap())
        };
        Arc::clone(PARSED.lock().entry((edit, key, time)).or_insert_with(parse))
    }
}
