//! Keeps the handles that the rest of the node uses in step with the protocol.

use std::{
    collections::{BTreeMap, btree_map::Entry},
    sync::{Arc, atomic::Ordering::SeqCst},
    time::Duration,
};

use tokio::time::Instant;

use super::{
    config::Upstream,
    handle::Mirror,
    key::MirrorKey,
    offers,
    protocol::{Input, KeyDigest, KeyReport, KeySettings, MirrorId, Protocol},
    registry::{Mirrors, Registry},
    status::StatusReporter,
};
use crate::{
    flag_system::UpstreamKind,
    hub::Hub,
    support::{mailbox::Mailbox, stop::Stopper},
    telemetry::METRICS,
};

/// Requests and the readiness probe wait for a new key's first copy for this long at most.
const START_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Handles {
    pub registry: Mirrors,
    hub: Hub,
    inputs: Mailbox<Input>,
    keys: BTreeMap<KeyDigest, StatusReporter>,
    /// As in the settings.
    order: Vec<KeyDigest>,
    /// Each with the task that offers its copies to the hub.
    mirrors: BTreeMap<MirrorId, (Arc<Mirror>, Stopper)>,
    /// The keys, or their mirrors, are no longer those of the registry.
    is_rearranged: bool,
}

/// A mirror's best key: one that works, or else one that is not refused.
struct BestKey {
    key: Arc<MirrorKey>,
    is_refused: bool,
    is_failing: bool,
    is_starting: bool,
}

impl Handles {
    pub fn new(registry: Mirrors, hub: Hub, inputs: Mailbox<Input>) -> Self {
        let (keys, order, mirrors) = Default::default();
        Self { registry, hub, inputs, keys, order, mirrors, is_rearranged: false }
    }

    pub fn has_mirrors(&self) -> bool {
        !self.mirrors.is_empty()
    }

    pub fn key(&self, digest: KeyDigest) -> Option<Arc<MirrorKey>> {
        self.keys.get(&digest).map(|reporter| Arc::clone(&reporter.key))
    }

    pub fn mirror(&self, id: MirrorId) -> Option<Arc<Mirror>> {
        self.mirrors.get(&id).map(|(mirror, _)| Arc::clone(mirror))
    }

    /// If a key is listed twice, its first settings count.
    pub fn set_keys(&mut self, upstreams: Vec<Upstream>) -> Vec<KeySettings> {
        let (mut old, mut settings) = (std::mem::take(&mut self.keys), Vec::new());
        for key in upstreams.into_iter().map(MirrorKey::new) {
            let new = key.settings();
            let Entry::Vacant(entry) = self.keys.entry(new.digest) else { continue };
            let kept = old.remove(&new.digest).filter(|old| old.key.upstream == key.upstream);
            entry.insert(kept.unwrap_or_else(|| StatusReporter::new(Arc::new(key))));
            settings.push(new);
        }
        (self.order, self.is_rearranged) = (settings.iter().map(|it| it.digest).collect(), true);
        settings
    }

    pub fn reset_asked(&self, inputs: &[Input]) {
        for input in inputs {
            if let Input::Asked(id) = input {
                self.mirrors.get(id).inspect(|(mirror, _)| mirror.is_asked.store(false, SeqCst));
            }
        }
    }

    pub fn tick(&mut self) {
        for (id, (mirror, _)) in &self.mirrors {
            if mirror.is_used.swap(false, SeqCst) {
                self.inputs.post(Input::Used(*id));
            }
            if mirror.repeats.lock().take_due(Instant::now()) {
                METRICS.mirror_repeats.inc();
                self.inputs.post(Input::Repeat(*id));
            }
        }
        self.keys.values().for_each(StatusReporter::update_age);
    }

    pub async fn update(&mut self, protocol: &Protocol) {
        let reports: Vec<_> = protocol.keys().collect();
        let mut best_keys = self.best_keys(&reports);
        let ended: Vec<_> =
            self.mirrors.extract_if(.., |id, _| !best_keys.contains_key(id)).collect();
        for (_, (_, offering)) in &ended {
            // Before another mirror of its environment offers anything.
            offering.stop().await;
        }
        for (id, environment, _) in protocol.mirrors() {
            if let (Entry::Vacant(entry), Some(best)) = (self.mirrors.entry(id), best_keys.get(&id))
            {
                let key = Arc::clone(&best.key);
                let mirror =
                    Arc::new(Mirror::new(id, environment.cloned(), key, self.inputs.clone()));
                entry.insert((Arc::clone(&mirror), offers::start(mirror, self.hub.clone())));
            }
        }
        // The log tells of a change before any answer shows it.
        let shown: BTreeMap<_, _> = protocol.mirrors().map(|(id, _, shown)| (id, shown)).collect();
        for (digest, report) in reports {
            if let Some(reporter) = self.keys.get_mut(&digest) {
                self.is_rearranged |= reporter.mirror() != Some(report.mirror);
                reporter.update(shown.get(&report.mirror).and_then(|it| it.document), report);
            }
        }
        let mut starting = Vec::new();
        for (id, (mirror, _)) in &self.mirrors {
            let Some((best, shown)) = best_keys.remove(id).zip(shown.get(id)) else { continue };
            let BestKey { key, is_refused, is_starting, .. } = best;
            mirror.show(shown, is_starting, is_refused);
            if !Arc::ptr_eq(&mirror.key(), &key) {
                *mirror.key.write() = key;
            }
            starting
                .extend((is_starting && !starting.contains(&mirror.kind)).then_some(mirror.kind));
        }
        self.update_registry(starting);
        ended.iter().for_each(|(_, (mirror, _))| mirror.retire());
    }

    fn best_keys(&self, reports: &[(KeyDigest, KeyReport)]) -> BTreeMap<MirrorId, BestKey> {
        let mut best_keys = BTreeMap::<_, BestKey>::new();
        for (digest, report) in reports {
            let Some(key) = self.key(*digest) else { continue };
            let (is_refused, is_failing) = (report.is_refused, report.fault.is_some());
            let is_better =
                |best: &BestKey| (is_refused, is_failing) < (best.is_refused, best.is_failing);
            let is_starting = !report.has_copy
                && report.fault.is_none()
                && key.added_at.elapsed() < START_TIMEOUT;
            if best_keys.get(&report.mirror).is_none_or(is_better) {
                best_keys
                    .insert(report.mirror, BestKey { key, is_refused, is_failing, is_starting });
            }
        }
        best_keys
    }

    fn update_registry(&mut self, starting: Vec<UpstreamKind>) {
        if !std::mem::take(&mut self.is_rearranged) && self.registry.0.borrow().starting == starting
        {
            return;
        }
        let with_mirror = |digest| {
            let reporter = self.keys.get(digest)?;
            Some((Arc::clone(&reporter.key), self.mirror(reporter.mirror()?)?))
        };
        self.registry.0.send_replace(Registry {
            mirrors: self.mirrors.values().map(|(mirror, _)| Arc::clone(mirror)).collect(),
            keys: self.order.iter().filter_map(with_mirror).collect(),
            starting,
        });
    }
}
