//! The backlogs of the embedded store. A change enters each of them in the commit that stores it.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use tokio::sync::{mpsc, watch};

use super::file::{StoreFile, blocking};
use crate::store::backlog::{Claim, Claimed, MAX_HELD, Outcome, QueuedChange};

const RETRY_EVERY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Backlogs {
    /// A backlog's reader holds its lock until all that it settled is deleted from the file.
    readers: Mutex<BTreeMap<String, Arc<tokio::sync::Mutex<()>>>>,
    commits: watch::Sender<()>,
}

impl Backlogs {
    pub fn names(&self) -> BTreeSet<String> {
        self.readers.lock().keys().cloned().collect()
    }

    pub fn wake(&self) {
        self.commits.send_replace(());
    }

    /// The backlog takes changes from now on. The future hands them out.
    pub fn open(
        &self,
        name: &str,
        file: Arc<StoreFile>,
        changes: mpsc::Sender<Claimed<QueuedChange>>,
    ) -> impl Future<Output = ()> + use<> {
        let reader = Arc::clone(self.readers.lock().entry(name.into()).or_default());
        let (backlog, commits) = (Backlog { name: name.into(), file }, self.commits.subscribe());
        async move {
            let _reading = reader.lock().await;
            let (claims, outcomes) = mpsc::unbounded_channel();
            let handing_out = async {
                tokio::select! {
                    _ = backlog.distribute(commits, &changes, claims) => {}
                    () = changes.closed() => {}
                }
                drop(changes);
            };
            tokio::join!(handing_out, backlog.delete_settled(outcomes));
        }
    }

    pub fn forget(&self, name: &str, file: Arc<StoreFile>) -> impl Future<Output = ()> + use<> {
        self.readers.lock().remove(name);
        let name = name.to_owned();
        async move {
            blocking(&file, move |file| file.settle(&name, [0..=u64::MAX])).await.ok();
        }
    }

    pub async fn readers_finished(&self) {
        let readers: Vec<_> = self.readers.lock().values().cloned().collect();
        for reader in readers {
            drop(reader.lock().await);
        }
    }
}

struct Backlog {
    name: Arc<str>,
    file: Arc<StoreFile>,
}

impl Backlog {
    async fn distribute(
        &self,
        mut commits: watch::Receiver<()>,
        changes: &mpsc::Sender<Claimed<QueuedChange>>,
        claims: mpsc::UnboundedSender<Outcome>,
    ) -> Option<()> {
        let mut after = 0;
        loop {
            let name = Arc::clone(&self.name);
            match blocking(&self.file, move |file| file.unsettled(&name, after)).await {
                Ok(page) if page.is_empty() => commits.changed().await.ok()?,
                Ok(page) => {
                    for (key, stored) in page {
                        after = stored.position.sequence;
                        let claim = Claim::new(after, 0, &claims);
                        changes
                            .send(Claimed { work: QueuedChange { key, stored }, claim })
                            .await
                            .ok()?;
                    }
                }
                Err(_) => tokio::time::sleep(RETRY_EVERY).await,
            }
        }
    }

    /// Ends with the last claim. What can't be deleted comes again after a restart.
    async fn delete_settled(&self, mut outcomes: mpsc::UnboundedReceiver<Outcome>) {
        let mut batch = Vec::new();
        while outcomes.recv_many(&mut batch, MAX_HELD).await > 0 {
            let settled = batch.drain(..).filter(|outcome| outcome.is_settled);
            let rows: Vec<_> = settled.map(|outcome| outcome.sequence..=outcome.sequence).collect();
            let name = Arc::clone(&self.name);
            blocking(&self.file, move |file| file.settle(&name, rows)).await.ok();
        }
    }
}
