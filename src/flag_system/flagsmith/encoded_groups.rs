//! The parts of identities' answers that were already encoded.

use std::{collections::HashMap, sync::Arc};

use parking_lot::RwLock;

use super::engine::OutcomeIndex;
use crate::support::pieces::Piece;

const MAX_BYTES_KEPT: usize = 4 << 20;

/// One document's encoded groups, by their outcomes.
#[derive(Default)]
pub struct EncodedGroups(RwLock<Kept>);

#[derive(Default)]
struct Kept {
    groups: HashMap<Box<[OutcomeIndex]>, Arc<Piece>>,
    bytes: usize,
}

impl EncodedGroups {
    pub fn get_or_insert(
        &self,
        outcomes: &[OutcomeIndex],
        make: impl FnOnce() -> Arc<Piece>,
    ) -> Arc<Piece> {
        if let Some(known) = self.0.read().groups.get(outcomes) {
            return Arc::clone(known);
        }
        let (piece, mut kept) = (make(), self.0.write());
        if kept.bytes > MAX_BYTES_KEPT {
            *kept = Kept::default();
        }
        kept.bytes += piece.size();
        kept.groups.insert(outcomes.into(), Arc::clone(&piece));
        piece
    }
}
