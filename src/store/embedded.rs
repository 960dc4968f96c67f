//! The store of a single node: one file, written by one thread that commits in groups.

mod backlogs;
mod bucket;
mod file;
mod writer;

use std::{
    path::Path,
    sync::{Arc, mpsc as std_mpsc},
};

use backlogs::Backlogs;
use bucket::FileBucket;
use file::{StoreFile, blocking};
use tokio::sync::{mpsc, oneshot};
use writer::{Append, Writer};

use super::{
    append::Origin,
    backlog::{Claimed, QueuedChange},
    error::StoreError,
    events::StoreEvent,
    health::{Condition, Reporter},
};
use crate::{
    change::{Change, EnvironmentKey, Epoch, Stored},
    support::tasks::Tasks,
};

const MAX_WAITING: usize = 16_384;

pub struct Embedded {
    pub bucket: FileBucket,
    file: Arc<StoreFile>,
    backlogs: Arc<Backlogs>,
    jobs: std_mpsc::SyncSender<Append>,
}

impl Embedded {
    pub fn open(
        dir: &Path,
        events: mpsc::Sender<StoreEvent>,
        health: Reporter,
        tasks: &mut Tasks,
    ) -> Result<Self, StoreError> {
        let file = Arc::new(StoreFile::open(dir)?);
        tracing::info!(store = "embedded", delivery = "in-process", path = %file.path().display(), "store chosen");
        health.report(Condition::Up);

        let (jobs, waiting) = std_mpsc::sync_channel(MAX_WAITING);
        let backlogs = Arc::<Backlogs>::default();
        let writer =
            Writer { file: Arc::clone(&file), backlogs: Arc::clone(&backlogs), events, health };
        let thread = tokio::task::spawn_blocking(move || writer.run(&waiting));
        tasks.spawn(async { thread.await.map_err(|panic| format!("the store failed: {panic}")) });
        Ok(Self { bucket: FileBucket::open(dir), file, backlogs, jobs })
    }

    pub async fn append(
        &self,
        key: &EnvironmentKey,
        change: &Change,
        origin: Origin,
    ) -> Result<Stored, StoreError> {
        let (done, outcome) = oneshot::channel();
        let busy = || StoreError::new("the disk can't keep up with the changes that wait for it");
        let job = Append { key: key.clone(), change: change.clone(), origin, done };
        self.jobs.try_send(job).map_err(|_| busy())?;
        outcome.await.map_err(|_| busy())?
    }

    pub async fn latest(&self, key: &EnvironmentKey) -> Result<Option<Stored>, StoreError> {
        let key = key.clone();
        blocking(&self.file, move |file| file.latest(&key)).await
    }

    pub async fn recent(
        &self,
        key: &EnvironmentKey,
        count: usize,
    ) -> Result<Vec<Stored>, StoreError> {
        let key = key.clone();
        blocking(&self.file, move |file| file.recent(&key, count)).await
    }

    pub async fn environments(&self) -> Result<Vec<EnvironmentKey>, StoreError> {
        blocking(&self.file, StoreFile::environments).await
    }

    pub fn epoch(&self) -> Epoch {
        self.file.epoch()
    }

    pub fn backlog(&self, name: &str, changes: mpsc::Sender<Claimed<QueuedChange>>) {
        tokio::spawn(self.backlogs.open(name, Arc::clone(&self.file), changes));
    }

    pub fn forget_backlog(&self, name: &str) {
        tokio::spawn(self.backlogs.forget(name, Arc::clone(&self.file)));
    }

    /// A file that was closed opens without a repair.
    pub async fn close(&self) {
        self.backlogs.readers_finished().await;
        let file = Arc::clone(&self.file);
        tokio::task::spawn_blocking(move || file.close()).await.ok();
    }
}
