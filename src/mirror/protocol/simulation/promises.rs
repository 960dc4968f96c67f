//! What has been served and announced so far, and the first two promises held against it.

use std::collections::{BTreeMap, BTreeSet};

use tokio::time::Instant;

use super::flag_api::Edit;
use crate::mirror::protocol::{MirrorId, NodeId};

#[derive(Default)]
pub struct Promises {
    /// Values may go back to these.
    allowed: BTreeSet<Edit>,
    /// How often the flag API gave a node an older document that it had never served.
    unknown_older: BTreeMap<(NodeId, Edit), u32>,
    ever_shown: BTreeSet<(NodeId, Edit)>,
    /// Announced, or served by a node that shared it.
    floors: BTreeMap<MirrorId, Edit>,
    restored_at: Option<Instant>,
}

impl Promises {
    pub fn allow_going_back_to(&mut self, edit: Edit) {
        self.allowed.insert(edit);
    }

    pub fn note_older_document(&mut self, node: NodeId, edit: Edit) {
        let count = self.unknown_older.entry((node, edit)).or_default();
        *count += u32::from(!self.ever_shown.contains(&(node, edit)));
        if *count >= 2 {
            self.allow_going_back_to(edit);
        }
    }

    pub fn check_shown(
        &mut self,
        node: NodeId,
        before: Option<Edit>,
        now: Edit,
    ) -> Result<(), String> {
        self.ever_shown.insert((node, now));
        match before.filter(|before| now < *before && !self.allowed.contains(&now)) {
            Some(before) => Err(format!("{node:?} went back from edit {before} to {now}")),
            None => Ok(()),
        }
    }

    pub fn floor(&self, mirror: MirrorId) -> Edit {
        self.floors.get(&mirror).copied().unwrap_or_default()
    }

    pub fn raise_floor(&mut self, mirror: MirrorId, edit: Edit) {
        self.floors.insert(mirror, self.floor(mirror).max(edit));
    }

    /// `floor` is from when the request came.
    pub fn check_shared(
        &mut self,
        mirror: MirrorId,
        edit: Edit,
        floor: Edit,
        read_at: Instant,
    ) -> Result<(), String> {
        if Some(read_at) > self.restored_at {
            self.raise_floor(mirror, edit);
        }
        // What follows an allowed step back may be older than the floor too.
        match edit < floor && self.allowed.first().is_none_or(|allowed| edit < *allowed) {
            true => Err(format!("edit {edit} was served from the shared copy after {floor}")),
            false => Ok(()),
        }
    }

    /// The store has lost what was shared since its backup.
    pub fn note_restore(&mut self, now: Instant) {
        self.restored_at = Some(now);
        self.floors.clear();
    }
}
