//! The thread that commits changes, as many at a time as are waiting.

use std::{
    sync::{Arc, mpsc as std_mpsc},
    time::Duration,
};

use tokio::sync::{mpsc, oneshot};

use super::{backlogs::Backlogs, file::StoreFile};
use crate::{
    change::{Change, EnvironmentKey, Stored},
    store::{
        append::Origin,
        error::StoreError,
        events::StoreEvent,
        health::{Condition, Reporter},
    },
};

const LARGEST_GROUP: usize = 1024;
const RETRY_EVERY: Duration = Duration::from_secs(1);

pub struct Append {
    pub key: EnvironmentKey,
    pub change: Change,
    pub origin: Origin,
    pub done: oneshot::Sender<Result<Stored, StoreError>>,
}

pub struct Writer {
    pub file: Arc<StoreFile>,
    pub backlogs: Arc<Backlogs>,
    pub events: mpsc::Sender<StoreEvent>,
    pub health: Reporter,
}

impl Writer {
    pub fn run(&self, waiting: &std_mpsc::Receiver<Append>) {
        self.send_event(StoreEvent::Resync(self.file.epoch()));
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
        let changes = group.iter().map(|job| (&job.key, &job.change, job.origin));
        let outcome = room.and_then(|()| self.file.append(changes, &self.backlogs.names()));
        self.backlogs.wake();
        match outcome {
            Ok(stored) => {
                self.health.report(Condition::Up);
                for (job, stored) in group.into_iter().zip(stored) {
                    self.send_event(StoreEvent::Change {
                        key: job.key,
                        stored: stored.clone(),
                        guard: None,
                    });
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
                    self.send_event(StoreEvent::Resync(self.file.epoch()));
                }
            }
            Err(cause) => self.health.report(Condition::Down(cause)),
        }
    }

    fn send_event(&self, event: StoreEvent) {
        self.events.blocking_send(event).ok();
    }
}
