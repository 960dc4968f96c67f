//! The store of a single node: one file, written by one thread that commits in groups.

mod file;
mod outbox;
mod writer;

use std::{path::Path, sync::Arc, sync::mpsc as std_mpsc};

use file::StoreFile;
use outbox::Outbox;
use tokio::sync::{mpsc, oneshot};
use writer::{Append, Writer};

use super::{Claimed, Condition, News, Origin, Parcel, StoreError, health::Reporter};
use crate::{
    change::{Change, EnvironmentKey, Epoch, Stored},
    tasks::Tasks,
};

const MOST_WAITING: usize = 16_384;

pub struct Embedded {
    file: Arc<StoreFile>,
    outbox: Arc<Outbox>,
    jobs: std_mpsc::SyncSender<Append>,
}

impl Embedded {
    pub fn open(
        dir: &Path,
        news: mpsc::Sender<News>,
        health: Reporter,
        tasks: &mut Tasks,
    ) -> Result<Self, StoreError> {
        let file = Arc::new(StoreFile::open(dir)?);
        tracing::info!(store = "embedded", delivery = "in-process", path = %file.path().display(), "store chosen");
        health.report(Condition::Up);

        let (jobs, waiting) = std_mpsc::sync_channel(MOST_WAITING);
        let outbox = Arc::<Outbox>::default();
        let writer = Writer { file: Arc::clone(&file), outbox: Arc::clone(&outbox), news, health };
        let thread = tokio::task::spawn_blocking(move || writer.run(&waiting));
        tasks.spawn(async { thread.await.map_err(|panic| format!("the store failed: {panic}")) });
        Ok(Self { file, outbox, jobs })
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

    pub async fn environments(&self) -> Result<Vec<EnvironmentKey>, StoreError> {
        blocking(&self.file, StoreFile::environments).await
    }

    pub fn epoch(&self) -> Epoch {
        self.file.epoch()
    }

    pub fn backlog(&self, name: &str, parcels: mpsc::Sender<Claimed<Parcel>>) {
        tokio::spawn(self.outbox.open(name, Arc::clone(&self.file), parcels));
    }

    pub fn forget_backlog(&self, name: &str) {
        tokio::spawn(self.outbox.forget(name, Arc::clone(&self.file)));
    }

    /// A file that was closed opens without a repair.
    pub async fn close(&self) {
        self.outbox.readers_finished().await;
        let file = Arc::clone(&self.file);
        tokio::task::spawn_blocking(move || file.close()).await.ok();
    }
}

async fn blocking<T: Send + 'static>(
    file: &Arc<StoreFile>,
    work: impl FnOnce(&StoreFile) -> Result<T, StoreError> + Send + 'static,
) -> Result<T, StoreError> {
    let file = Arc::clone(file);
    tokio::task::spawn_blocking(move || work(&file)).await.map_err(StoreError::new)?
}
