//! Where a change stands in the store.

use super::id::ChangeId;

/// The store's time of creation, in milliseconds. Sequences of different epochs don't compare.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Epoch(pub u64);

/// The default stands before every change of every epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Position {
    pub epoch: Epoch,
    pub sequence: u64,
}

impl Position {
    /// How far into `epoch` this position reaches: nowhere, if it belongs to another.
    pub fn sequence_in(self, epoch: Epoch) -> u64 {
        if self.epoch == epoch { self.sequence } else { 0 }
    }

    /// `<epoch>-<sequence>`: the id of a record that has no stamp, and of "no change yet".
    pub fn unstamped_id(self) -> ChangeId {
        ChangeId { stamp: self.epoch.0, sequence: self.sequence }
    }

    pub fn from_unstamped_id(id: ChangeId) -> Self {
        Self { epoch: Epoch(id.stamp), sequence: id.sequence }
    }
}
