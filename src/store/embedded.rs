//! The store of a single node: one file, written by one thread that commits in groups.

mod file;

use std::{path::Path, sync::Arc, sync::mpsc as std_mpsc, time::Duration};

use file::StoreFile;
use tokio::sync::{mpsc, oneshot};

use super::{Condition, News, StoreError, health::Reporter};
use crate::{
    change::{Change, EnvironmentKey, Stored},
    tasks::Tasks,
};

const MOST_WAITING: usize = 16_384;
const LARGEST_GROUP: usize = 1024;
const RETRY_EVERY: Duration = Duration::from_secs(1);

pub struct Embedded {
    file: Arc<StoreFile>,
    jobs: std_mpsc::SyncSender<Append>,
}

struct Append {
    key: EnvironmentKey,
    change: Change,
    done: oneshot::Sender<Result<Stored, StoreError>>,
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
        let writer = Writer { file: Arc::clone(&file), news, health };
        let thread = tokio::task::spawn_blocking(move || writer.run(&waiting));
        tasks.spawn(async { thread.await.map_err(|panic| format!("the store failed: {panic}")) });
        Ok(Self { file, jobs })
    }

    pub async fn append(&self, key: &EnvironmentKey, change: Change) -> Result<Stored, StoreError> {
        let (done, outcome) = oneshot::channel();
        let busy = || StoreError::new("the disk can't keep up with the changes that wait for it");
        self.jobs.try_send(Append { key: key.clone(), change, done }).map_err(|_| busy())?;
        outcome.await.map_err(|_| busy())?
    }

    pub async fn latest(&self, key: &EnvironmentKey) -> Result<Option<Stored>, StoreError> {
        let (file, key) = (Arc::clone(&self.file), key.clone());
        tokio::task::spawn_blocking(move || file.latest(&key)).await.map_err(StoreError::new)?
    }

    /// A file that was closed opens without a repair.
    pub async fn close(&self) {
        let file = Arc::clone(&self.file);
        tokio::task::spawn_blocking(move || file.close()).await.ok();
    }
}

struct Writer {
    file: Arc<StoreFile>,
    news: mpsc::Sender<News>,
    health: Reporter,
}

impl Writer {
    fn run(&self, waiting: &std_mpsc::Receiver<Append>) {
        self.tell(News::Resync(self.file.epoch()));
        let mut failed = false;
        loop {
            let first = match waiting.recv_timeout(RETRY_EVERY) {
                Ok(job) => Some(job),
                // After a failure, an empty commit finds out whether the disk has room again.
                Err(std_mpsc::RecvTimeoutError::Timeout) if failed => None,
                Err(std_mpsc::RecvTimeoutError::Timeout) => continue,
                Err(std_mpsc::RecvTimeoutError::Disconnected) => return,
            };
            let jobs = first.into_iter().chain(waiting.try_iter());
            let group = jobs.filter(|job| !job.done.is_closed()).take(LARGEST_GROUP).collect();
            failed = !self.commit(group, failed);
        }
    }

    fn commit(&self, group: Vec<Append>, failed_before: bool) -> bool {
        let room = if failed_before { self.file.check_room() } else { Ok(()) };
        match room.and_then(|()| self.file.append(group.iter().map(|job| (&job.key, job.change)))) {
            Ok(stored) => {
                self.health.report(Condition::Up);
                for (job, stored) in group.into_iter().zip(stored) {
                    self.tell(News::Change { key: job.key, stored, hold: None });
                    job.done.send(Ok(stored)).ok();
                }
                true
            }
            Err(cause) => {
                for job in group {
                    job.done.send(Err(cause.clone())).ok();
                }
                self.recover(cause);
                false
            }
        }
    }

    fn recover(&self, cause: StoreError) {
        match self.file.reopen_if_broken() {
            Ok(reopened) => {
                self.health.report(Condition::Refusing(cause));
                // The commit that failed may have reached the disk all the same.
                if reopened {
                    self.tell(News::Resync(self.file.epoch()));
                }
            }
            Err(cause) => self.health.report(Condition::Down(cause)),
        }
    }

    fn tell(&self, news: News) {
        self.news.blocking_send(news).ok();
    }
}
