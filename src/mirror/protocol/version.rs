//! Which of two copies is the later one, without any clock: a version vector.
//!
//! A copy includes those that its node knew of when the fetch began. The store's revisions would not
//! do, since a restore takes them back, and a node without the store gets none. If neither of two
//! copies includes the other, only the flag API can tell which is right.

use serde::{Deserialize, Serialize};

use super::ids::NodeId;

/// To forget a node costs a fetch at worst.
const MAX_NODES: usize = 8;

/// Each node's last copy that this one includes, by a number that only grows on that node. The
/// first is this copy itself.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Version(Vec<(NodeId, u64)>);

impl Version {
    pub fn includes(&self, other: &Self) -> bool {
        other.0.first().is_none_or(|&(node, number)| self.number_of(node) >= number)
    }

    /// Includes both, and names no copy itself.
    pub fn with(&self, other: &Self) -> Self {
        let mut all = Self::default();
        let in_turns = (0..MAX_NODES).flat_map(|index| [self.0.get(index), other.0.get(index)]);
        for &(node, _) in in_turns.flatten() {
            if all.number_of(node) == 0 {
                all.0.push((node, self.number_of(node).max(other.number_of(node))));
            }
        }
        all
    }

    /// A new copy that includes all of these.
    pub fn next(&self, node: NodeId, number: u64) -> Self {
        let others = self.0.iter().copied().filter(|(other, _)| *other != node);
        Self([(node, number)].into_iter().chain(others).take(MAX_NODES).collect())
    }

    fn number_of(&self, node: NodeId) -> u64 {
        self.0.iter().find(|(known, _)| *known == node).map_or(0, |(_, number)| *number)
    }
}
