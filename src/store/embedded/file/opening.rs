//! Locking, creating and checking the file, and what to tell an operator when that fails.
//! Nothing here ever replaces a file that exists.

use std::{
    fs::{self, File, TryLockError},
    io,
    path::Path,
};

use redb::{Database, ReadableTable, StorageError};

use super::tables::{BACKLOGS, CHANGES, FORMAT, META};
use crate::{change::Time, store::error::StoreError};

const CACHE_BYTES: usize = 16 << 20;

pub fn lock(dir: &Path) -> Result<File, StoreError> {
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
pub fn create(path: &Path) -> Result<(), redb::Error> {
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
        transaction.open_table(BACKLOGS)?;
    }
    transaction.commit()?;
    database.close()?;
    fs::rename(&draft, path)?;
    path.parent().map(|dir| File::open(dir)?.sync_all()).transpose()?;
    Ok(())
}

pub fn open_checked(path: &Path) -> Result<Database, redb::Error> {
    let mut builder = Database::builder();
    Ok(builder.set_cache_size(CACHE_BYTES).set_check_integrity_on_open(true).open(path)?)
}

pub fn number(
    meta: &impl ReadableTable<&'static str, u64>,
    name: &str,
) -> Result<u64, StorageError> {
    let value = meta.get(name)?.map(|value| value.value());
    value.ok_or_else(|| StorageError::Corrupted(format!("it has no {name}")))
}

pub fn explain(path: &Path, error: redb::Error) -> StoreError {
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
