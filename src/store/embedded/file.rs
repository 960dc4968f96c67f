//! The embedded store's file. Nothing here ever replaces a file that exists.

use std::{
    fs::{self, File, TryLockError},
    io::{self, Write},
    path::{Path, PathBuf},
};

use parking_lot::RwLock;
use redb::{Database, ReadableDatabase, ReadableTable, StorageError, TableDefinition};

use crate::{
    change::{Change, EnvironmentKey, Epoch, Position, Stored, Time},
    store::{KEPT_PER_ENVIRONMENT, StoreError, record},
};

const FORMAT: u64 = 1;
const CACHE_BYTES: usize = 16 << 20;
const LEAST_ROOM_BYTES: usize = 256 << 10;

/// `format`, `epoch`, and the last `sequence` that was given out.
const META: TableDefinition<&str, u64> = TableDefinition::new("meta");
/// From an environment and the count of its changes, to a sequence and a record.
const CHANGES: TableDefinition<Row, Cell> = TableDefinition::new("changes");
type Row = (&'static str, u64);
type Cell = (u64, &'static [u8]);

pub struct StoreFile {
    path: PathBuf,
    epoch: Epoch,
    state: RwLock<State>,
    /// Ours rather than redb's, so that it also covers the file's creation and its reopening.
    _lock: File,
}

enum State {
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
        Ok(Self { path, epoch, state: RwLock::new(State::Open(database)), _lock: lock })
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

    /// Returns once all the changes are on disk.
    pub fn append<'a>(
        &self,
        group: impl Iterator<Item = (&'a EnvironmentKey, Change)>,
    ) -> Result<Vec<Stored>, StoreError> {
        let outcome = self.with_database(|database| {
            let mut transaction = database.begin_write()?;
            // Otherwise damage to the last commit looks like a crash, and is quietly rolled back.
            transaction.set_two_phase_commit(true);
            let mut stored = Vec::new();
            {
                let mut meta = transaction.open_table(META)?;
                let mut changes = transaction.open_table(CHANGES)?;
                let mut sequence = number(&meta, "sequence")?;
                for (key, change) in group {
                    let (count, latest) = self.head(&changes, key)?;
                    let greatest = latest.map_or(Time::default(), |latest| latest.greatest);
                    let greatest = greatest.max(change.updated_at);
                    sequence += 1;
                    let record = record::encode(&change, greatest);
                    changes.insert((key.as_str(), count + 1), (sequence, record.as_slice()))?;
                    if let Some(oldest) = (count + 1).checked_sub(KEPT_PER_ENVIRONMENT) {
                        changes.remove((key.as_str(), oldest))?;
                    }
                    let position = Position { epoch: self.epoch, sequence };
                    stored.push(Stored { position, change, greatest });
                }
                meta.insert("sequence", sequence)?;
            }
            transaction.commit()?;
            Ok(stored)
        });
        if outcome.is_err() {
            let mut state = self.state.write();
            if matches!(*state, State::Open(_)) {
                *state = State::Broken;
            }
        }
        outcome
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
        if !matches!(*state, State::Broken) {
            return Ok(false);
        }
        *state = State::Open(open_checked(&self.path).map_err(|error| explain(&self.path, error))?);
        Ok(true)
    }

    pub fn close(&self) {
        *self.state.write() = State::Closed;
    }

    fn with_database<T>(
        &self,
        work: impl FnOnce(&Database) -> Result<T, redb::Error>,
    ) -> Result<T, StoreError> {
        match &*self.state.read() {
            State::Open(database) => work(database).map_err(|error| explain(&self.path, error)),
            _ => Err(StoreError::new(format!("{} is not open", self.path.display()))),
        }
    }

    /// How many changes the environment has had, and the last readable one.
    fn head(
        &self,
        changes: &impl ReadableTable<Row, Cell>,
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

fn lock(dir: &Path) -> Result<File, StoreError> {
    let unusable = |error: io::Error| {
        StoreError::new(format!(
            "cannot use the folder {}: {error}; set FLAGCAST_DATA_DIR to a writable one",
            dir.display()
        ))
    };
    let lock = fs::create_dir_all(dir).and_then(|()| File::create(dir.join("lock")));
    let lock = lock.map_err(unusable)?;
    match lock.try_lock() {
        Ok(()) => Ok(lock),
        Err(TryLockError::Error(error)) => Err(unusable(error)),
        Err(TryLockError::WouldBlock) => Err(StoreError::new(format!(
            "{} is locked by another node; to run more than one, set NATS_URL",
            dir.display()
        ))),
    }
}

/// Builds the file under another name, so that one that exists and is not whole is damaged.
fn create(path: &Path) -> Result<(), redb::Error> {
    let draft = path.with_extension("new");
    File::create(&draft)?;
    let database = Database::create(&draft)?;
    let transaction = database.begin_write()?;
    {
        let mut meta = transaction.open_table(META)?;
        meta.insert("format", FORMAT)?;
        meta.insert("epoch", Time::now().as_millis())?;
        meta.insert("sequence", 0)?;
        transaction.open_table(CHANGES)?;
    }
    transaction.commit()?;
    database.close()?;
    fs::rename(&draft, path)?;
    path.parent().map(|dir| File::open(dir)?.sync_all()).transpose()?;
    Ok(())
}

fn open_checked(path: &Path) -> Result<Database, redb::Error> {
    let mut builder = Database::builder();
    Ok(builder.set_cache_size(CACHE_BYTES).set_check_integrity_on_open(true).open(path)?)
}

fn number(meta: &impl ReadableTable<&'static str, u64>, name: &str) -> Result<u64, StorageError> {
    let value = meta.get(name)?.map(|value| value.value());
    value.ok_or_else(|| StorageError::Corrupted(format!("it has no {name}")))
}

fn explain(path: &Path, error: redb::Error) -> StoreError {
    use io::ErrorKind::{FileTooLarge, InvalidData, QuotaExceeded, StorageFull, UnexpectedEof};
    let path = path.display();
    StoreError::new(match error {
        redb::Error::Io(error)
            if matches!(error.kind(), StorageFull | QuotaExceeded | FileTooLarge) =>
        {
            format!("the disk of {path} is full ({error}); free some space")
        }
        redb::Error::Io(error) if !matches!(error.kind(), InvalidData | UnexpectedEof) => {
            format!("cannot use {path}: {error}")
        }
        redb::Error::PreviousIo => format!("cannot use {path} after an error of its disk"),
        redb::Error::DatabaseAlreadyOpen => format!("{path} is locked by another program"),
        error => format!(
            "{path} is damaged ({error}); restore it from a backup, or move it away to start afresh"
        ),
    })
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
        let change = Change { updated_at: Time::now(), accepted_at: Time::now(), urgent: false };
        file.append([(&quiet, change)].into_iter().chain([(&busy, change); 100])).unwrap();

        let rows =
            file.with_database(|database| Ok(database.begin_read()?.open_table(CHANGES)?.len()?));
        assert_eq!(rows, Ok(64 + 1));
        assert_eq!(file.latest(&quiet).unwrap().unwrap().position.sequence, 1);
        assert_eq!(file.latest(&busy).unwrap().unwrap().position.sequence, 101);
    }
}
