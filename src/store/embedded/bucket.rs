//! The embedded store's bucket: one file for each key, in the folder `mirror`.

use std::{
    collections::HashMap,
    fs::{self, DirBuilder, File},
    io::{self, Write},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use parking_lot::Mutex;

use crate::store::{
    bucket::{BucketEntry, BucketWrite, KEPT_FOR},
    error::StoreError,
};

/// The first sweep waits too, so that a node that was off for a day can rewrite what it still needs.
const SWEEP_EVERY: Duration = Duration::from_mins(5);

#[derive(Clone)]
pub struct FileBucket(Arc<Folder>);

struct Folder {
    path: PathBuf,
    /// The keys written since the start, with their revisions, and any value that is not on disk.
    /// Every other file has revision 1.
    written: Mutex<HashMap<String, (u64, Option<Bytes>)>>,
}

impl FileBucket {
    pub fn open(data_dir: &Path) -> Self {
        let folder = Folder { path: data_dir.join("mirror"), written: Mutex::default() };
        let bucket = Self(Arc::new(folder));
        let sweeper = bucket.clone();
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(SWEEP_EVERY).await;
                sweeper.blocking(Folder::remove_expired).await.ok();
            }
        });
        bucket
    }

    pub async fn get(&self, key: &str) -> Result<Option<BucketEntry>, StoreError> {
        if let Some((revision, Some(value))) = self.0.written.lock().get(key).cloned() {
            return Ok(Some(BucketEntry { revision, value }));
        }
        let key = key.to_owned();
        self.blocking(move |folder| folder.read(&key)).await
    }

    /// Each key has one writer in this process, so nothing can come between the check and the write.
    pub async fn put(&self, write: BucketWrite<'_>) -> Result<Option<u64>, StoreError> {
        let revision = match write.if_revision {
            Some(_) => self.get(write.key).await?.map_or(0, |entry| entry.revision),
            None => self.0.written.lock().get(write.key).map_or(1, |(revision, _)| *revision),
        };
        if write.if_revision.is_some_and(|expected| expected != revision) {
            return Ok(None);
        }
        if write.is_durable {
            let (key, value) = (write.key.to_owned(), write.value.clone());
            self.blocking(move |folder| folder.write(&key, &value)).await?;
        }
        let in_memory = (!write.is_durable).then_some(write.value);
        self.0.written.lock().insert(write.key.into(), (revision + 1, in_memory));
        Ok(Some(revision + 1))
    }

    pub async fn remove_under(&self, prefix: &str) -> Result<(), StoreError> {
        let prefix = format!("{prefix}.");
        self.blocking(move |folder| folder.remove(|key, _| key.starts_with(&prefix))).await
    }

    async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Folder) -> io::Result<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        let folder = Arc::clone(&self.0);
        let outcome = tokio::task::spawn_blocking(move || work(&folder)).await;
        outcome.map_err(StoreError::new)?.map_err(|error| {
            StoreError::new(format!("cannot use {}: {error}", self.0.path.display()))
        })
    }
}

impl Folder {
    fn read(&self, key: &str) -> io::Result<Option<BucketEntry>> {
        let revision = self.written.lock().get(key).map_or(1, |(revision, _)| *revision);
        match fs::read(self.path.join(key)) {
            Ok(value) => Ok(Some(BucketEntry { revision, value: value.into() })),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error),
        }
    }

    fn write(&self, key: &str, value: &[u8]) -> io::Result<()> {
        // A copy holds server-only values.
        DirBuilder::new().recursive(true).mode(0o700).create(&self.path)?;
        let draft = self.path.join(format!("{key}.new"));
        let write = |mut file: File| file.write_all(value).and_then(|()| file.sync_all());
        let written = File::create(&draft).and_then(write);
        // On a full disk, the draft would keep what little room there is.
        written.and_then(|()| fs::rename(&draft, self.path.join(key))).inspect_err(|_| {
            fs::remove_file(&draft).ok();
        })?;
        File::open(&self.path)?.sync_all()
    }

    fn remove_expired(&self) -> io::Result<()> {
        self.remove(|_, age| age > KEPT_FOR)
    }

    fn remove(&self, is_unwanted: impl Fn(&str, Duration) -> bool) -> io::Result<()> {
        for file in fs::read_dir(&self.path)?.flatten() {
            let key = file.file_name().to_string_lossy().into_owned();
            // Another writer may have renamed it since.
            let Ok(modified) = file.metadata().and_then(|file| file.modified()) else { continue };
            if is_unwanted(&key, modified.elapsed().unwrap_or_default()) {
                fs::remove_file(file.path())?;
                self.written.lock().remove(&key);
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::time::SystemTime;

    use super::*;

    #[tokio::test]
    async fn a_value_goes_an_hour_after_its_last_write() {
        let dir = tempfile::tempdir().unwrap();
        let bucket = FileBucket::open(dir.path());
        for (key, minutes) in [("old", 61), ("young", 59)] {
            bucket.put(BucketWrite::new(key, "value")).await.unwrap();
            let file = File::open(bucket.0.path.join(key)).unwrap();
            file.set_modified(SystemTime::now() - Duration::from_mins(minutes)).unwrap();
        }
        bucket.0.remove_expired().unwrap();
        assert!(bucket.get("old").await.unwrap().is_none());
        assert_eq!(bucket.get("young").await.unwrap().unwrap().value, "value");
    }
}
