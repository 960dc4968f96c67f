//! The id of a change, as clients, pollers and webhook receivers see it.

use std::fmt;

/// Written as `<stamp>-<sequence>`. A store that was restored gives its last sequences out again,
/// so the stamp is what keeps two changes from sharing an id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ChangeId {
    /// The microsecond in which the change was first stored. A record without one has its epoch.
    pub stamp: u64,
    pub sequence: u64,
}

impl ChangeId {
    /// An id that we did not write is no error: it counts as absent.
    pub fn parse(id: &str) -> Option<Self> {
        let (stamp, sequence) = id.trim().split_once('-')?;
        Some(Self { stamp: stamp.parse().ok()?, sequence: sequence.parse().ok()? })
    }
}

impl fmt::Display for ChangeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.stamp, self.sequence)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_foreign_id_is_absent() {
        for id in ["", "7", "-", "7-", "-7", "a-b", "1-2-3", "1-99999999999999999999"] {
            assert_eq!(ChangeId::parse(id), None, "{id}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn an_id_reads_back(stamp: u64, sequence: u64) {
            let id = ChangeId { stamp, sequence };
            prop_assert_eq!(ChangeId::parse(&id.to_string()), Some(id));
        }
    }
}
