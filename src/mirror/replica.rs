//! One node's task for one mirror. Several times a second it reads the record in the store, and
//! [`follow`]s it. If it has the lease it also [`lead`]s. Without the store it works [`alone`].

mod alone;
mod follow;
mod lead;

use std::{sync::Arc, time::Duration};

use futures_util::{
    FutureExt,
    future::{BoxFuture, OptionFuture, Shared},
};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::{
    handle::Mirror,
    head_start::HeadStart,
    lapse::Lapse,
    lease::Lease,
    offers,
    peers::{PeerMessage, REPORT_EVERY},
    poller::{Poller, pause_after_failure},
    record::{Record, Records},
    state::{Fetched, State},
    status::StatusReporter,
    view::READ_LEASE,
};
use crate::{
    change::{Change, Time},
    hub::Hub,
    store::{Origin, Store, StoreError},
    support::stop::StopSignal,
    telemetry::METRICS,
};

/// Well within the read lease, so that requests seldom wait.
const READ_EVERY: Duration = Duration::from_millis(300);
/// A node that has only just started has not lost the store.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const RETRY_STORE_EVERY: Duration = Duration::from_millis(500);
const RELEASE_TIMEOUT: Duration = Duration::from_millis(500);

/// Resolves when the store is worth another try.
type Recovery = Shared<BoxFuture<'static, ()>>;

pub struct Replica {
    mirror: Arc<Mirror>,
    hub: Hub,
    records: Records,
    lease: Lease,
    lapse: Lapse,
    state: State,
    /// As it was last read or written.
    record: Record,
    /// When this node first saw the record's copy.
    copy_seen_at: Instant,
    /// Set while this node's copy is newer than the stored one.
    head_start: Option<HeadStart>,
    poller: Option<Poller>,
    /// The poller's last result, until it has been taken in.
    fetched: Option<Fetched>,
    /// Set while the store fails.
    outage: Option<Recovery>,
    /// The stamp of a stored copy that could not be loaded.
    damaged: Option<u64>,
    leading: Leading,
    local_events: LocalEvents,
    /// What the other nodes were last told, and when.
    reported: Option<(Time, Instant)>,
}

/// What the lease holder remembers.
#[derive(Default)]
struct Leading {
    /// The nodes that may still answer from the copy before this one.
    awaited: Vec<String>,
    /// The stamp of the last copy that this node announced.
    announced: Option<u64>,
    durable_at: Option<Instant>,
}

/// The events that this node sent without the store.
#[derive(Default)]
struct LocalEvents {
    /// The time of the last one, until the store has a later time.
    last: Option<Time>,
    /// How many more polls until it is repeated.
    repeat_in: Option<u8>,
    repeat_not_before: Option<Instant>,
}

impl Replica {
    pub fn new(mirror: Arc<Mirror>, store: Arc<Store>, hub: Hub, node: String) -> Self {
        let state = mirror.view.borrow().state.clone();
        Self {
            lease: Lease::new(node, store.is_shared()),
            records: Records { store, mirror_id: mirror.id.clone(), kind: mirror.kind() },
            lapse: Lapse::default(),
            mirror,
            hub,
            state,
            record: Record::default(),
            copy_seen_at: Instant::now(),
            head_start: None,
            poller: None,
            fetched: None,
            outage: None,
            damaged: None,
            leading: Leading::default(),
            local_events: LocalEvents::default(),
            reported: None,
        }
    }

    pub async fn run(mut self, stop: StopSignal) {
        let mut status = StatusReporter::new(Arc::clone(&self.mirror));
        let (mirror, hub) = (Arc::clone(&self.mirror), self.hub.clone());
        let mut health = self.records.store.health().clone();
        timeout(CONNECT_TIMEOUT, health.wait_for(|health| health.ever_reached)).await.ok();
        let work = async {
            let mut may_use_store = true;
            loop {
                if may_use_store {
                    self.use_store().await;
                }
                if self.outage.is_some() {
                    self.work_alone();
                }
                self.start_or_stop_polling();
                status.update();
                may_use_store = self.wait().await;
            }
        };
        stop.unless_requested(async { tokio::join!(work, offers::keep_offering(&mirror, &hub)) })
            .await;
        offers::withdraw(&mirror, &hub);
        timeout(RELEASE_TIMEOUT, self.release_lease()).await.ok();
    }

    fn is_holder(&self) -> bool {
        self.outage.is_none() && self.lease.is_ours(&self.record)
    }

    async fn use_store(&mut self) {
        let Err(error) = self.sync().await else { return };
        if self.outage.is_none() {
            // The node may have been frozen, so a fetch from before could be very old.
            self.stop_polling();
        }
        self.head_start = None;
        self.mirror.view.send_modify(|view| {
            if view.store_fault.replace(error).is_none() {
                view.lost_store_at = Some(Instant::now());
            }
        });
        // Apart from the main loop, so that the store's timeouts delay no change.
        let records = self.records.clone();
        let recovery = async move {
            sleep(RETRY_STORE_EVERY).await;
            while records.try_write().await.is_err() {
                sleep(RETRY_STORE_EVERY).await;
            }
        };
        self.outage = Some(recovery.boxed().shared());
    }

    async fn sync(&mut self) -> Result<(), StoreError> {
        self.look_up_announced().await?;
        // Both from before the read. A copy is stored before it is announced, so the record's copy is
        // then the newest up to that time.
        let (read_at, announced) = (Instant::now(), self.mirror.view.borrow().announced);
        let (revision, record) = self.records.read().await?;
        self.lease.observe(revision);
        self.set_record(record);
        let silence = self.lease.silence(&self.record).max(self.unannounced_for());
        self.lapse.observe(silence, &self.record.checks);
        if let Some(head_start) = &mut self.head_start {
            head_start.observe(self.record.checks.checked_at);
        }
        let may_lead = self.lease.is_ours(&self.record) || self.lease.is_free(&self.record);
        if !self.follow(may_lead).await?
            || ((self.must_store_own_copy() || may_lead) && !self.lead().await?)
        {
            // The record has moved on.
            self.mirror.wake.notify_one();
            return Ok(());
        }
        self.check_copy_gets_announced()?;
        self.show(read_at, announced);
        self.report_to_peers();
        if self.lease.is_ours(&self.record) {
            self.announce_if_due().await?;
        }
        self.store_local_events().await?;
        self.repeat_if_due().await?;
        self.outage = None;
        Ok(())
    }

    async fn look_up_announced(&self) -> Result<(), StoreError> {
        let view = &self.mirror.view;
        let Some(key) = self.mirror.environment().filter(|_| !view.borrow().knows_announced) else {
            return Ok(());
        };
        // First, so that a resync during the lookup causes another.
        view.send_modify(|view| view.knows_announced = true);
        let latest = self.records.store.latest(key).await;
        let latest =
            latest.inspect_err(|_| view.send_modify(|view| view.knows_announced = false))?;
        latest.inspect(|latest| self.mirror.hear(latest));
        Ok(())
    }

    /// Any node may, once its own answers are current: the refetches would find it behind again.
    async fn repeat_if_due(&self) -> Result<(), StoreError> {
        let is_due = self.mirror.repeats.lock().is_due(Instant::now());
        let key = self.mirror.environment().filter(|_| is_due);
        let Some((key, answers)) = key.zip(self.mirror.answers_now()) else { return Ok(()) };
        let time = Time::now().max(answers.time.next());
        let change = Change { is_repeat: true, ..Change::environment_wide(time, time) };
        self.mirror.hear(&self.records.store.append(key, &change, Origin::Here).await?);
        METRICS.mirror_repeats.inc();
        Ok(())
    }

    fn set_record(&mut self, record: Record) {
        let stamp = |record: &Record| record.copy.as_ref().map(|copy| copy.stamp);
        if stamp(&record) != stamp(&self.record) {
            self.copy_seen_at = Instant::now();
        }
        self.record = record;
    }

    fn show(&mut self, read_at: Instant, announced: Time) {
        self.learn_environment();
        let is_announced = self.record.copy.as_ref().is_none_or(|copy| copy.is_announced);
        // An announced time says nothing about a copy that the store does not have. Nor about one that
        // can't be checked: the mirror of another server key may have announced a newer one.
        let is_doubtful = self.state.has_unstored_copy() || self.state.checks.fault.is_some();
        let time = if is_doubtful { Time::default() } else { announced };
        let has_lapsed = self.lapse.is_open(&self.record.checks);
        self.mirror.view.send_modify(|view| {
            view.show(&self.state, time);
            view.has_lapsed = has_lapsed;
            (view.read_at, view.store_fault) = (Some(read_at), None);
            view.is_reader = self.record.readers.contains(&self.lease.node);
            view.everywhere_at = (!is_announced).then(|| self.copy_seen_at + READ_LEASE);
        });
    }

    fn learn_environment(&self) {
        if self.mirror.environment().is_none()
            && let Some(key) = self.state.copy.as_ref().and_then(|copy| copy.document.environment())
        {
            self.mirror.environment.get_or_init(|| key);
            self.mirror.wake.notify_one();
        }
    }

    fn report_to_peers(&mut self) {
        let stored = self.state.copy.as_ref().filter(|copy| copy.stamp.is_some());
        let has = stored.map(|copy| copy.time).unwrap_or_default();
        if self.reported.is_none_or(|(had, at)| had != has || at.elapsed() >= REPORT_EVERY) {
            self.reported = Some((has, Instant::now()));
            let (mirror, node) = (self.mirror.id.clone(), self.lease.node.clone());
            self.mirror.to_peers.post(PeerMessage { mirror, node, has: Some(has), is_hint: false });
        }
    }

    fn start_or_stop_polling(&mut self) {
        let must_poll = self.is_holder() || self.outage.is_some();
        if !must_poll {
            self.stop_polling();
        } else if self.poller.is_none() {
            // While the API fails, the lease goes round. That must not add to its load.
            let is_failing = self.state.checks.fault.is_some()
                && self.mirror.started_at.elapsed() > CONNECT_TIMEOUT;
            let after =
                if is_failing { pause_after_failure(&self.mirror) / 2 } else { Duration::ZERO };
            self.poller = Some(Poller::start(&self.mirror, after));
        }
        self.mirror.view.send_if_modified(|view| {
            std::mem::replace(&mut view.is_polling, must_poll) != must_poll
        });
    }

    fn stop_polling(&mut self) {
        (self.poller, self.fetched) = (None, None);
    }

    /// Returns whether the store is worth using.
    async fn wait(&mut self) -> bool {
        let (now, everywhere_at) = (Instant::now(), self.copy_seen_at + READ_LEASE);
        let due = if everywhere_at > now {
            everywhere_at.min(now + READ_EVERY)
        } else {
            now + READ_EVERY
        };
        let (poller, outage) = (self.poller.as_mut(), self.outage.clone());
        let is_up = outage.is_none();
        tokio::select! {
            Some(fetched) = async { Some(poller?.next().await) } => self.fetched = Some(fetched),
            Some(()) = OptionFuture::from(outage) => return true,
            () = self.mirror.wake.notified(), if is_up => {}
            () = sleep_until(due) => {}
        }
        is_up
    }
}
