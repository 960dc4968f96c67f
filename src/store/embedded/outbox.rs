//! The backlogs of the embedded store. A change enters each of them in the commit that stores it.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::sync::{mpsc, watch};

use super::{blocking, file::StoreFile};
use crate::{
    mailbox::Mailbox,
    store::{Parcel, backlog::Claim},
};

const RETRY_EVERY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Outbox {
    names: Mutex<BTreeSet<String>>,
    commits: watch::Sender<()>,
}

impl Outbox {
    pub fn names(&self) -> BTreeSet<String> {
        self.names.lock().clone()
    }

    pub fn wake(&self) {
        self.commits.send_replace(());
    }

    /// The backlog takes changes from now on. The future hands them out.
    pub fn open(
        &self,
        name: &str,
        file: Arc<StoreFile>,
        parcels: mpsc::Sender<Parcel>,
    ) -> impl Future<Output = ()> + use<> {
        self.names.lock().insert(name.into());
        let backlog = Backlog { name: name.into(), file, settled: Mailbox::default() };
        let commits = self.commits.subscribe();
        async move {
            tokio::select! {
                _ = backlog.hand_out(commits, &parcels) => {}
                () = backlog.strike_off() => {}
                () = parcels.closed() => {}
            }
        }
    }

    pub fn forget(&self, name: &str, file: Arc<StoreFile>) -> impl Future<Output = ()> + use<> {
        self.names.lock().remove(name);
        let name = name.to_owned();
        async move {
            blocking(&file, move |file| file.settle(&name, [0..=u64::MAX])).await.ok();
        }
    }
}

struct Backlog {
    name: Arc<str>,
    file: Arc<StoreFile>,
    settled: Mailbox<u64>,
}

impl Backlog {
    async fn hand_out(
        &self,
        mut commits: watch::Receiver<()>,
        parcels: &mpsc::Sender<Parcel>,
    ) -> Option<()> {
        let mut after = 0;
        loop {
            let name = Arc::clone(&self.name);
            match blocking(&self.file, move |file| file.unsettled(&name, after)).await {
                Ok(changes) if changes.is_empty() => commits.changed().await.ok()?,
                Ok(changes) => {
                    for (key, stored) in changes {
                        after = stored.position.sequence;
                        let claim = Claim { sequence: after, settled: self.settled.clone() };
                        parcels.send(Parcel { key, stored, claim }).await.ok()?;
                    }
                }
                Err(_) => tokio::time::sleep(RETRY_EVERY).await,
            }
        }
    }

    /// What can't be struck off comes again after a restart.
    async fn strike_off(&self) {
        loop {
            let (name, sequences) = (Arc::clone(&self.name), self.settled.receive().await);
            let rows = sequences.into_iter().map(|sequence| sequence..=sequence);
            blocking(&self.file, move |file| file.settle(&name, rows)).await.ok();
        }
    }
}
