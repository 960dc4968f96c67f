//! The embedded store's file, and its tables.

mod opening;
mod tables;

use std::{
    collections::BTreeSet,
    fs::{self, File},
    io::Write,
    ops::{Bound, RangeInclusive},
    path::{Path, PathBuf},
    sync::Arc,
};

use opening::{create, explain, lock, number, open_checked};
use parking_lot::RwLock;
use redb::{Database, ReadableDatabase, ReadableTable, StorageError, WriteTransaction};
use tables::{BACKLOGS, CHANGES, ChangeRow, FORMAT, META, RowKey};

use crate::{
    change::{Change, EnvironmentKey, Epoch, Position, Stored},
    store::{
        append::{Head, KEPT_PER_ENVIRONMENT, Origin, SEARCHED_FOR_COPY},
        backlog,
        error::StoreError,
        record,
    },
};

const LEAST_ROOM_BYTES: usize = 256 << 10;
const BACKLOG_PAGE: usize = 256;

pub struct StoreFile {
    path: PathBuf,
    epoch: Epoch,
    state: RwLock<FileState>,
    /// Ours rather than redb's, so that it also covers the file's creation and its reopening.
    _lock: File,
}

enum FileState {
    Open(Database),
    /// After an I/O error, redb refuses everything until it is opened again.
    Broken,
    Closed,
}

impl StoreFile {
    pub fn open(dir: &Path) -> Result<Self, StoreError> {
        let path = dir.join("changes.redb");
        let lock = lock(dir)?;
        let opened = (|| {
            if !path.try_exists()? {
                create(&path)?;
            }
            let database = open_checked(&path)?;
            let meta = database.begin_read()?.open_table(META)?;
            let (format, epoch) = (number(&meta, "format")?, number(&meta, "epoch")?);
            Ok((database, format, Epoch(epoch)))
        })();
        let (database, format, epoch) = opened.map_err(|error| explain(&path, error))?;
        if format > FORMAT {
            return Err(StoreError::new(format!(
                "{} has format {format}, from a later flagcast; run that version",
                path.display()
            )));
        }
        Ok(Self { path, epoch, state: RwLock::new(FileState::Open(database)), _lock: lock })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    pub fn latest(&self, key: &EnvironmentKey) -> Result<Option<Stored>, StoreError> {
        self.with_database(|database| {
            let changes = database.begin_read()?.open_table(CHANGES)?;
            Ok(self.head(&changes, key)?.1)
        })
    }

    pub fn recent(&self, key: &EnvironmentKey, count: usize) -> Result<Vec<Stored>, StoreError> {
        self.with_database(|database| {
            Ok(self.last_changes(&database.begin_read()?.open_table(CHANGES)?, key, count)?)
        })
    }

    pub fn environments(&self) -> Result<Vec<EnvironmentKey>, StoreError> {
        self.with_database(|database| {
            let changes = database.begin_read()?.open_table(CHANGES)?;
            let (mut keys, mut last) = (Vec::new(), String::new());
            loop {
                let beyond = (Bound::Excluded((last.as_str(), u64::MAX)), Bound::Unbounded);
                let Some(row) = changes.range(beyond)?.next() else { return Ok(keys) };
                last = row?.0.value().0.to_owned();
                keys.extend(EnvironmentKey::new(&last));
            }
        })
    }

    /// Returns once all the changes are on disk, with each one's environment's latest.
    pub fn append<'a>(
        &self,
        group: impl Iterator<Item = (&'a EnvironmentKey, &'a Change, Origin)>,
        backlogs: &BTreeSet<String>,
    ) -> Result<Vec<Stored>, StoreError> {
        let outcome = self.write(|transaction| {
            let mut meta = transaction.open_table(META)?;
            let mut changes = transaction.open_table(CHANGES)?;
            let mut unsettled = transaction.open_table(BACKLOGS)?;
            let mut sequence = number(&meta, "sequence")?;
            let mut stored = Vec::new();
            for (key, change, origin) in group {
                let (count, latest) = self.head(&changes, key)?;
                let head = latest.as_ref().map(Head::from).unwrap_or_default();
                if let Some((stamp, latest)) = origin.possible_copy(change, head).zip(latest)
                    && self.has_stamp(&changes, key, stamp)?
                {
                    stored.push(latest);
                    continue;
                }
                sequence += 1;
                let new = origin.record(change, head, Position { epoch: self.epoch, sequence });
                let record = record::encode(&new);
                changes.insert((key.as_str(), count + 1), (sequence, record.as_slice()))?;
                changes.remove((key.as_str(), (count + 1).saturating_sub(KEPT_PER_ENVIRONMENT)))?;
                for name in backlogs.iter().map(String::as_str) {
                    unsettled.insert((name, sequence), (key.as_str(), record.as_slice()))?;
                    if unsettled
                        .remove((name, sequence.saturating_sub(backlog::MAX_LENGTH)))?
                        .is_some()
                    {
                        backlog::overflowed(name);
                    }
                }
                stored.push(new);
            }
            meta.insert("sequence", sequence)?;
            Ok(stored)
        });
        if outcome.is_err() {
            let mut state = self.state.write();
            if matches!(*state, FileState::Open(_)) {
                *state = FileState::Broken;
            }
        }
        outcome
    }

    /// The next few changes of a backlog.
    pub fn unsettled(
        &self,
        name: &str,
        after: u64,
    ) -> Result<Vec<(EnvironmentKey, Stored)>, StoreError> {
        self.with_database(|database| {
            let backlogs = database.begin_read()?.open_table(BACKLOGS)?;
            let mut page = Vec::new();
            for row in backlogs.range((name, after + 1)..=(name, u64::MAX))? {
                let (row, cell) = row?;
                let (position, (key, bytes)) =
                    (Position { epoch: self.epoch, sequence: row.value().1 }, cell.value());
                page.extend(EnvironmentKey::new(key).ok().zip(record::decode(bytes, position)));
                if page.len() == BACKLOG_PAGE {
                    break;
                }
            }
            Ok(page)
        })
    }

    pub fn settle(
        &self,
        name: &str,
        sequences: impl IntoIterator<Item = RangeInclusive<u64>>,
    ) -> Result<(), StoreError> {
        self.write(|transaction| {
            let mut backlogs = transaction.open_table(BACKLOGS)?;
            for range in sequences {
                backlogs.retain_in((name, *range.start())..=(name, *range.end()), |_, _| false)?;
            }
            Ok(())
        })
    }

    /// A small commit can fit into free pages of a full disk; this tells whether the file can grow.
    pub fn check_room(&self) -> Result<(), StoreError> {
        let trial = self.path.with_extension("room");
        let written = File::create(&trial).and_then(|mut file| {
            file.write_all(&vec![1; LEAST_ROOM_BYTES])?;
            file.sync_all()
        });
        fs::remove_file(&trial).ok();
        written.map_err(|error| explain(&self.path, error.into()))
    }

    pub fn reopen_if_broken(&self) -> Result<bool, StoreError> {
        let mut state = self.state.write();
        if !matches!(*state, FileState::Broken) {
            return Ok(false);
        }
        *state =
            FileState::Open(open_checked(&self.path).map_err(|error| explain(&self.path, error))?);
        Ok(true)
    }

    pub fn close(&self) {
        *self.state.write() = FileState::Closed;
    }

    fn write<T>(
        &self,
        work: impl FnOnce(&WriteTransaction) -> Result<T, redb::Error>,
    ) -> Result<T, StoreError> {
        self.with_database(|database| {
            let mut transaction = database.begin_write()?;
            // Otherwise damage to the last commit looks like a crash, and is quietly rolled back.
            transaction.set_two_phase_commit(true);
            let outcome = work(&transaction)?;
            transaction.commit()?;
            Ok(outcome)
        })
    }

    fn with_database<T>(
        &self,
        work: impl FnOnce(&Database) -> Result<T, redb::Error>,
    ) -> Result<T, StoreError> {
        match &*self.state.read() {
            FileState::Open(database) => work(database).map_err(|error| explain(&self.path, error)),
            _ => Err(StoreError::new(format!("{} is not open", self.path.display()))),
        }
    }

    fn has_stamp(
        &self,
        changes: &impl ReadableTable<RowKey, ChangeRow>,
        key: &EnvironmentKey,
        stamp: u64,
    ) -> Result<bool, StorageError> {
        let last = self.last_changes(changes, key, SEARCHED_FOR_COPY)?;
        Ok(last.iter().any(|stored| stored.stamp == stamp))
    }

    /// Those of the last `count` rows that can be read, newest first.
    fn last_changes(
        &self,
        changes: &impl ReadableTable<RowKey, ChangeRow>,
        key: &EnvironmentKey,
        count: usize,
    ) -> Result<Vec<Stored>, StorageError> {
        let mut last = Vec::new();
        for row in changes.range((key.as_str(), 0)..=(key.as_str(), u64::MAX))?.rev().take(count) {
            let (_, cell) = row?;
            let (sequence, bytes) = cell.value();
            last.extend(record::decode(bytes, Position { epoch: self.epoch, sequence }));
        }
        Ok(last)
    }

    /// How many changes the environment has had, and the last readable one.
    fn head(
        &self,
        changes: &impl ReadableTable<RowKey, ChangeRow>,
        key: &EnvironmentKey,
    ) -> Result<(u64, Option<Stored>), StorageError> {
        let mut count = 0;
        for row in changes.range((key.as_str(), 0)..=(key.as_str(), u64::MAX))?.rev() {
            let (row, cell) = row?;
            count = row.value().1.max(count);
            let (sequence, bytes) = cell.value();
            if let Some(stored) = record::decode(bytes, Position { epoch: self.epoch, sequence }) {
                return Ok((count, Some(stored)));
            }
        }
        Ok((count, None))
    }
}

/// Runs `work` on a thread that may block.
pub async fn blocking<T: Send + 'static>(
    file: &Arc<StoreFile>,
    work: impl FnOnce(&StoreFile) -> Result<T, StoreError> + Send + 'static,
) -> Result<T, StoreError> {
    let file = Arc::clone(file);
    tokio::task::spawn_blocking(move || work(&file)).await.map_err(StoreError::new)?
}

#[cfg(test)]
mod tests {
    use redb::ReadableTableMetadata;

    use super::*;

    #[test]
    fn it_keeps_the_last_64_changes_of_each_environment() {
        let dir = tempfile::tempdir().unwrap();
        let file = StoreFile::open(dir.path()).unwrap();
        let [busy, quiet] = ["busy", "quiet"].map(|key| EnvironmentKey::new(key).unwrap());
        let change = Stored::example(1, 1).change;
        let group = [&quiet].into_iter().chain([&busy; 100]);
        file.append(group.map(|key| (key, &change, Origin::Here)), &BTreeSet::new()).unwrap();
        assert_eq!(file.environments(), Ok(vec![busy.clone(), quiet.clone()]));

        let rows =
            file.with_database(|database| Ok(database.begin_read()?.open_table(CHANGES)?.len()?));
        assert_eq!(rows, Ok(64 + 1));
        assert_eq!(file.latest(&quiet).unwrap().unwrap().position.sequence, 1);
        assert_eq!(file.latest(&busy).unwrap().unwrap().position.sequence, 101);
    }

    #[test]
    fn a_full_backlog_drops_and_counts_its_oldest_change() {
        let dir = tempfile::tempdir().unwrap();
        let file = StoreFile::open(dir.path()).unwrap();
        let (key, change) = (EnvironmentKey::new("env").unwrap(), Stored::example(1, 1).change);
        let backlogs = BTreeSet::from(["full".to_owned()]);
        let append_two = || file.append([(&key, &change, Origin::Here); 2].into_iter(), &backlogs);
        append_two().unwrap();
        file.write(|transaction| {
            transaction.open_table(META)?.insert("sequence", backlog::MAX_LENGTH - 1)?;
            Ok(())
        })
        .unwrap();
        append_two().unwrap();

        let waiting = file.unsettled("full", 0).unwrap();
        let sequences: Vec<_> =
            waiting.iter().map(|(_, stored)| stored.position.sequence).collect();
        assert_eq!(sequences, [2, 100_000, 100_001]);
        assert_eq!(crate::telemetry::METRICS.webhook("full").failed.get(), 1);
    }
}
