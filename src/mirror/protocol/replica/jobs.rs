//! One mirror's work at the store: it loads the stored copy, stores its own, and announces.
//!
//! The catalog says whether a copy was announced, and the store takes an announcement only once. So
//! any node can make it, also when the one that stored the copy has died.

use std::time::Duration;

use super::state::{Failure, LocalCopy, Repeat, Replica, Running, Standing, Upload};
use crate::{
    change::{Change, Stored, Time},
    mirror::protocol::{
        catalog::StoredCopy,
        context::Context,
        messages::{Action, Done, Job},
        peers::Peers,
        timings::{OTHERS_ANNOUNCE_AFTER, READ_LEASE, STORE_RETRY},
    },
    store::{Origin, REWRITE_EVERY, StoreError},
};

type Task = (Running, Job);

impl Replica {
    /// A node that can read the catalog, but not write it, only loads.
    pub fn start_job(&mut self, cx: &mut Context, peers: &Peers, may_write: bool) {
        let is_resting = self.work.failure.as_ref().is_some_and(|it| !cx.has_come(it.retry_at));
        if self.work.running.is_some() || is_resting {
            return;
        }
        let mut task = self.load();
        if task.is_none() && may_write {
            task = (self.look_up())
                .or_else(|| self.announce(cx, peers))
                .or_else(|| self.upload(cx))
                .or_else(|| self.announce_again(cx));
        }
        let Some((running, job)) = task else { return self.work.failure = None };
        self.work.running = Some(running);
        cx.actions.push(Action::Job(self.id, job));
    }

    pub fn end_job(&mut self, cx: &mut Context, outcome: Result<Done, StoreError>) {
        let Some(running) = self.work.running.take() else { return };
        let failures = self.work.failure.take().map_or(0, |failure| failure.count);
        match (running, outcome) {
            (running, Err(cause)) => {
                if let Running::Upload(upload) = running {
                    cx.actions.push(Action::Remove(self.id, upload.copy.name));
                }
                let count = failures.saturating_add(1);
                let retry_at = cx.now + STORE_RETRY.after(count);
                self.work.failure = Some(Failure { cause, count, retry_at });
            }
            (Running::Load { copy, read_at }, Ok(Done::Loaded(Some(content)))) => {
                self.take_loaded(cx, &copy, read_at, content);
            }
            (Running::Load { copy, .. }, Ok(_)) => {
                // The first time, a later copy has probably replaced it.
                if self.work.missed.replace((copy.name, cx.now)).is_some_and(|it| it.0 == copy.name)
                {
                    self.set_rival(&copy, None);
                }
            }
            (Running::Upload(mut upload), Ok(Done::Uploaded { pieces })) => {
                upload.copy.pieces = pieces;
                self.work.uploaded = Some(upload);
                self.settle_upload(cx);
            }
            (Running::LookUp { is_outdated: true }, _) => {}
            (running, Ok(done)) => {
                match running {
                    Running::Announce { stamp } => self.note_announcement(stamp),
                    Running::Repeat => self.announced.repeat = None,
                    _ => self.announced.is_known = true,
                }
                if let Done::Latest(Some(latest)) = done {
                    self.hear(cx, &latest);
                }
            }
        }
    }

    /// Every change of the environment but a mirror's own is a hint too.
    pub fn hear(&mut self, cx: &Context, stored: &Stored) {
        let is_own = self.stored.as_ref().is_some_and(|it| it.copy.stamp == stored.stamp);
        if !is_own && !stored.change.is_repeat && stored.stamp != self.announced.last_stamp {
            self.hint(cx, (&stored.change).into());
        }
        self.announced.greatest = self.announced.greatest.max(stored.greatest);
        self.note_announcement(stored.stamp);
    }

    pub fn resync(&mut self) {
        let announced = &mut self.announced;
        (announced.is_known, announced.greatest) = (false, Time::default());
        if let Some(Running::LookUp { is_outdated }) = &mut self.work.running {
            *is_outdated = true;
        }
    }

    pub fn begin_read(&mut self) {
        self.announced.at_read_start = self.announced.greatest;
    }

    /// Whether the answers lack a time that the next read would give them.
    pub fn wants_read(&self) -> bool {
        self.has_copy()
            && !self.is_alone()
            && self.announced.at_read_start < self.announced.greatest
            && self.time < self.announced.greatest
    }

    /// The catalog's next entry for this mirror, if this node has a copy to put there.
    pub fn next_entry(&mut self) -> Option<StoredCopy> {
        let upload = self.work.uploaded.as_mut()?;
        let mut entry = upload.copy.clone();
        let old = self.stored.as_ref().map(|stored| &stored.copy);
        match old {
            // One copy at a time, or a run of them could put the announcement off for ever.
            Some(old) if !old.is_announced => return None,
            Some(old) if old.edition.fingerprint == entry.edition.fingerprint => {
                (entry.stamp, entry.time, entry.is_announced) = (old.stamp, old.time, true);
                entry.details = old.details.clone();
            }
            _ if old.map(|old| old.edition.fingerprint) != upload.base => {
                entry.details = Default::default();
            }
            _ => {}
        }
        upload.replaces = old.map(|old| old.name);
        Some(entry)
    }

    /// Adds what this node has learned since the entry was written. None of it is urgent.
    pub fn update_entry(&self, entry: &mut StoredCopy) {
        let Some(stored) = self.stored.as_ref().filter(|it| it.copy.name == entry.name) else {
            return;
        };
        entry.is_announced = stored.copy.is_announced;
        if let Some(copy) = self.copy.as_ref().filter(|copy| copy.version == entry.version) {
            entry.edition = copy.content.history.current();
        }
    }

    /// Removes the pieces that nobody needs any more: those that an upload replaced, or its own.
    pub(super) fn settle_upload(&mut self, cx: &mut Context) {
        let Some((upload, stored)) = self.work.uploaded.as_ref().zip(self.stored.as_mut()) else {
            return;
        };
        let unused = if stored.copy.name == upload.copy.name {
            stored.is_own = true;
            upload.replaces
        } else if !upload.copy.version.includes(&stored.copy.version) {
            Some(upload.copy.name)
        } else {
            return;
        };
        cx.actions.extend(unused.map(|name| Action::Remove(self.id, name)));
        self.work.uploaded = None;
    }

    fn note_announcement(&mut self, stamp: u64) {
        self.announced.last_stamp = stamp;
        if let Some(stored) = self.stored.as_mut().filter(|it| it.copy.stamp == stamp) {
            stored.copy.is_announced = true;
        }
    }

    fn load(&self) -> Option<Task> {
        let stored = self.stored.as_ref().filter(|_| self.rival.is_none())?;
        let (copy, read_at) = (&stored.copy, stored.read_at);
        let needs_read =
            self.work.missed.is_some_and(|(name, at)| name == copy.name && read_at <= at);
        (matches!(self.standing(), Standing::Behind | Standing::Diverged) && !needs_read)
            .then(|| (Running::Load { copy: copy.clone(), read_at }, Job::Load(copy.clone())))
    }

    fn look_up(&self) -> Option<Task> {
        let environment = self.environment.clone().filter(|_| !self.announced.is_known)?;
        Some((Running::LookUp { is_outdated: false }, Job::LookUpLatest(environment)))
    }

    fn announce(&self, cx: &mut Context, peers: &Peers) -> Option<Task> {
        let (stored, environment) = self.stored.as_ref().zip(self.environment.as_ref())?;
        let (copy, stamp) = (&stored.copy, stored.copy.stamp);
        let is_lost = self.announced.greatest < copy.time;
        if copy.is_announced && !is_lost {
            return None;
        }
        let wait = match stored.is_own {
            _ if !cx.is_shared => Duration::ZERO,
            true if peers.all_know(cx, stamp) => Duration::ZERO,
            true => READ_LEASE,
            false => OTHERS_ANNOUNCE_AFTER,
        };
        cx.has_come(stored.since + wait).then(|| {
            let details = copy.details.clone().shared();
            let change = Change { details, ..Change::environment_wide(copy.time, cx.time) };
            let job = Job::Append(environment.clone(), change, Origin::Mirror { stamp });
            (Running::Announce { stamp }, job)
        })
    }

    fn upload(&self, cx: &mut Context) -> Option<Task> {
        let copy = self.copy_to_upload(cx).filter(|_| self.work.uploaded.is_none())?;
        // If clients have had its time, the announcement needs a later one.
        let (stamp, time) = match copy.time > self.time {
            true => (copy.stamp, copy.time),
            false => (cx.next_number(), self.next_time(cx, &copy.content.history)),
        };
        let (name, (base, details)) = (cx.next_number(), copy.edit.clone().unzip());
        let entry = StoredCopy {
            version: copy.version.clone(),
            edition: copy.content.history.current(),
            name,
            pieces: 0,
            written_at: cx.time,
            stamp,
            time,
            details: details.unwrap_or_default(),
            is_announced: false,
        };
        let job = Job::Upload { name, content: copy.content.clone() };
        Some((Running::Upload(Upload { copy: entry, base, replaces: None }), job))
    }

    fn copy_to_upload(&self, cx: &Context) -> Option<&LocalCopy> {
        // The store removes pieces that nobody has written for an hour.
        let will_expire = self.stored.as_ref().is_some_and(|stored| {
            let written_at = stored.copy.written_at;
            cx.time.since(written_at).max(written_at.since(cx.time)) >= REWRITE_EVERY
        });
        let is_needed = match self.standing() {
            Standing::Ahead => true,
            Standing::Same => will_expire && self.polling.is_polled_here,
            Standing::Behind | Standing::Diverged => false,
        };
        self.found.as_ref().or(self.copy.as_ref().filter(|_| is_needed))
    }

    /// Only once this node's own answers are current, or the refetches would find it behind again.
    fn announce_again(&mut self, cx: &Context) -> Option<Task> {
        let is_announced = self.stored.as_ref().is_some_and(|stored| stored.copy.is_announced);
        if self.standing() != Standing::Same || !is_announced {
            return None;
        }
        let greatest = self.announced.greatest;
        self.announced
            .repeat
            .take_if(|it| matches!(*it, Repeat::UnlessLaterThan(t) if t < greatest));
        let (copy, environment) = self.copy.as_ref().zip(self.environment.as_ref())?;
        self.announced.repeat.map(|_| {
            let time = self.next_time(cx, &copy.content.history);
            let change = Change { is_repeat: true, ..Change::environment_wide(time, cx.time) };
            (Running::Repeat, Job::Append(environment.clone(), change, Origin::Here))
        })
    }
}
