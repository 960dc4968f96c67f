//! A `[[sources]]` table for PostgreSQL.

use std::collections::BTreeSet;

use super::database::Database;
use crate::change::EnvironmentKey;

#[derive(Clone, PartialEq)]
pub struct Postgres {
    pub database: Database,
    pub channel: String,
    /// Those that the database speaks for. By default, all.
    pub environments: Option<BTreeSet<EnvironmentKey>>,
}

impl Postgres {
    /// `pg_notify` takes a name as it is, and a plain `NOTIFY` puts it into lower case.
    pub(super) fn channels(&self) -> BTreeSet<String> {
        [self.channel.clone(), self.channel.to_ascii_lowercase()].into()
    }
}
