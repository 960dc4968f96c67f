//! One lock for each environment that is being written, so that a node never races itself.

use std::{collections::HashMap, sync::Arc, time::Duration};

use parking_lot::Mutex;

use crate::change::EnvironmentKey;

/// A node writes one change of an environment at a time, so that it never races itself.
#[derive(Default)]
pub struct AppendLocks(Mutex<HashMap<EnvironmentKey, Arc<tokio::sync::Mutex<WriteStreak>>>>);

/// The writes that a node has made to an environment without a pause.
#[derive(Default)]
pub struct WriteStreak {
    pub writes: u32,
    pub spent: Duration,
}

pub struct AppendLock<'a> {
    pub append_locks: &'a AppendLocks,
    pub key: &'a EnvironmentKey,
    pub run: Arc<tokio::sync::Mutex<WriteStreak>>,
}

impl AppendLocks {
    pub fn lock_for<'a>(&'a self, key: &'a EnvironmentKey) -> AppendLock<'a> {
        AppendLock {
            append_locks: self,
            key,
            run: Arc::clone(self.0.lock().entry(key.clone()).or_default()),
        }
    }
}

impl Drop for AppendLock<'_> {
    fn drop(&mut self) {
        let mut append_locks = self.append_locks.0.lock();
        // Let go under the lock, so that of two last turns one sees that the other has gone.
        drop(std::mem::take(&mut self.run));
        if append_locks.get(self.key).is_some_and(|run| Arc::strong_count(run) == 1) {
            append_locks.remove(self.key);
        }
    }
}
