//! Where a change stands in the store; on the wire, an event's `id`.

use std::fmt;

/// Tells one life of the store from the next. Sequences of different epochs don't compare.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Epoch(pub u64);

/// The default stands before every change of every epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Position {
    pub epoch: Epoch,
    pub sequence: u64,
}

impl Position {
    /// Reads an event id. One that we did not write is no error: it counts as absent.
    pub fn parse(id: &str) -> Option<Self> {
        let (epoch, sequence) = id.trim().split_once('-')?;
        Some(Self { epoch: Epoch(epoch.parse().ok()?), sequence: sequence.parse().ok()? })
    }

    /// How far into `epoch` this position reaches: nowhere, if it belongs to another.
    pub fn sequence_in(self, epoch: Epoch) -> u64 {
        if self.epoch == epoch { self.sequence } else { 0 }
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.epoch.0, self.sequence)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_foreign_id_is_absent() {
        for id in ["", "7", "-", "7-", "-7", "a-b", "1-2-3", "1-99999999999999999999"] {
            assert_eq!(Position::parse(id), None, "{id}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn an_id_reads_back(epoch: u64, sequence: u64) {
            let position = Position { epoch: Epoch(epoch), sequence };
            prop_assert_eq!(Position::parse(&position.to_string()), Some(position));
        }
    }
}
