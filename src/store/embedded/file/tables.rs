//! The tables of the embedded store's file. Every later release must be able to read them.

use redb::TableDefinition;

pub const FORMAT: u64 = 1;

/// `format`, `epoch`, and the last `sequence` that was given out.
pub const META: TableDefinition<&str, u64> = TableDefinition::new("meta");

/// From an environment and the count of its changes, to a sequence and a record.
pub const CHANGES: TableDefinition<RowKey, ChangeRow> = TableDefinition::new("changes");

/// From a backlog's name and a sequence, to an environment and a record.
pub const BACKLOGS: TableDefinition<RowKey, (&str, &[u8])> = TableDefinition::new("backlogs");

pub type RowKey = (&'static str, u64);

pub type ChangeRow = (u64, &'static [u8]);
