//! Which nodes share the store.

use std::collections::BTreeMap;

/// Each node's name, by its id.
pub type NodeList = BTreeMap<String, String>;
