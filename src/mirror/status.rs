//! How old a copy is, and why: for the metrics, the log, the console and `flagcast check`.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tracing::{info, warn};

use super::{
    handle::Mirror,
    incidents::IncidentCounts,
    key::MirrorKey,
    protocol::{KeyReport, MirrorId},
};
use crate::{
    change::Time,
    flag_system::Document,
    telemetry::{METRICS, MirrorMetrics},
    upstream::{Cause, Fault},
};

/// One for each key. Nodes and commands of different releases read it, so every field has a default.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Status {
    pub mirror: String,
    pub has_copy: bool,
    /// Since the copy was last found equal to the flag API, or else since the key was configured.
    pub age_seconds: f64,
    pub poll_seconds: f64,
    pub fault: Option<Fault>,
    pub polling: bool,
    pub without_store: bool,
    pub incidents: IncidentCounts,
    /// Some client is known to have got a wrong answer, and has not been told to refetch yet.
    pub correction_waits: bool,
}

impl Status {
    pub(super) fn of(key: &MirrorKey, mirror: &Mirror) -> Self {
        let Some(report) = key.report.lock().clone() else { return Self::default() };
        Self {
            mirror: key.short_id().into(),
            has_copy: report.has_copy,
            age_seconds: age_seconds(key, &report),
            poll_seconds: report.poll.as_secs_f64(),
            fault: report.fault,
            polling: report.is_polling,
            without_store: report.store_fault.is_some(),
            incidents: mirror.incidents.counts(),
            correction_waits: mirror.repeats.lock().has_wrong_answer,
        }
    }
}

/// Keeps one key's metrics current, and logs once for each change of state.
pub struct StatusReporter {
    pub key: Arc<MirrorKey>,
    metrics: MirrorMetrics,
    /// The causes that were logged since the last good fetch, each with whether the key was refused.
    logged_faults: Vec<(Cause, bool)>,
    logged_store_faults: Vec<String>,
    /// The mirror and the fingerprint of the last copy that was looked at.
    seen_copy: Option<(MirrorId, u64)>,
    logged_warning: Option<String>,
}

impl StatusReporter {
    pub fn new(key: Arc<MirrorKey>) -> Self {
        Self {
            metrics: METRICS.mirror(key.short_id(), &Cause::ALL.map(|(_, name)| name)),
            key,
            logged_faults: Vec::new(),
            logged_store_faults: Vec::new(),
            seen_copy: None,
            logged_warning: None,
        }
    }

    pub fn mirror(&self) -> Option<MirrorId> {
        self.key.report.lock().as_ref().map(|report| report.mirror)
    }

    pub fn update_age(&self) {
        if let Some(report) = &*self.key.report.lock() {
            self.metrics.age_seconds.set(age_seconds(&self.key, report));
        }
    }

    pub fn update(&mut self, document: Option<&Arc<Document>>, report: KeyReport) {
        document.inspect(|document| self.log_copy(report.mirror, document));
        if self.key.report.lock().as_ref() == Some(&report) {
            return;
        }
        let metrics = &self.metrics;
        metrics.age_seconds.set(age_seconds(&self.key, &report));
        metrics.poll_seconds.set(report.poll.as_secs_f64());
        metrics.has_copy.set(f64::from(report.has_copy));
        metrics.polling.set(f64::from(report.is_polling));
        metrics.without_store.set(f64::from(report.store_fault.is_some()));
        for (gauge, (cause, _)) in metrics.faults.iter().zip(Cause::ALL) {
            gauge.set(f64::from(report.fault.as_ref().is_some_and(|fault| fault.cause == cause)));
        }
        self.log_fault(&report);
        self.log_store_fault(&report);
        *self.key.report.lock() = Some(report);
    }

    fn log_copy(&mut self, id: MirrorId, document: &Document) {
        let (mirror, environment) = (self.key.short_id(), document.name());
        match self.seen_copy.replace((id, document.fingerprint)) {
            Some(seen) if seen == (id, document.fingerprint) => return,
            Some((seen, _)) if seen == id => {}
            Some(_) => warn!(
                mirror,
                environment,
                "the environment has a new client-side key; restart the server-side SDKs that stream, since they listen on the old one"
            ),
            None => {
                let flag_api = self.key.upstream.url.host();
                info!(mirror, environment, flag_api, "the mirror has a copy");
            }
        }
        let warning = document.warning(&self.key.upstream.options);
        if std::mem::replace(&mut self.logged_warning, warning.clone()) != warning {
            warning.inspect(|warning| warn!(environment, "{warning}"));
        }
    }

    fn log_fault(&mut self, report: &KeyReport) {
        let (mirror, flag_api) = (self.key.short_id(), self.key.upstream.url.host());
        let Some(Fault { cause, detail }) = &report.fault else {
            if !std::mem::take(&mut self.logged_faults).is_empty() {
                info!(mirror, flag_api, "the flag API answers again, and the copy is current");
            }
            return;
        };
        if self.logged_faults.contains(&(*cause, report.is_refused)) {
            return;
        }
        self.logged_faults.push((*cause, report.is_refused));
        let message = match cause {
            _ if report.is_refused => {
                "the flag API refuses this server key; callers with it are refused too"
            }
            _ if !report.has_copy => "the flag API fails, and there is no copy; answering 503",
            Cause::KeyRefused => {
                "the flag API refuses this server key; it stops working here if that lasts for 30 s"
            }
            _ => "the flag API fails; serving the last good copy",
        };
        let age_seconds = report.has_copy.then(|| age_seconds(&self.key, report));
        warn!(mirror, flag_api, age_seconds, cause = detail, "{message}");
    }

    fn log_store_fault(&mut self, report: &KeyReport) {
        const MAX_LOGGED: usize = 4;
        let (mirror, logged) = (self.key.short_id(), &mut self.logged_store_faults);
        match report.store_fault.as_ref().map(ToString::to_string) {
            Some(cause) if !logged.contains(&cause) && logged.len() < MAX_LOGGED => {
                warn!(
                    mirror,
                    cause, "the copy can't be shared through the store; this node polls for itself"
                );
                logged.push(cause);
            }
            None if !std::mem::take(logged).is_empty() => {
                info!(mirror, "the copy is shared through the store again")
            }
            _ => {}
        }
    }
}

fn age_seconds(key: &MirrorKey, report: &KeyReport) -> f64 {
    let checked_at = report.checked_at.filter(|_| report.has_copy);
    let age = checked_at.map_or_else(|| key.added_at.elapsed(), |at| Time::now().since(at));
    age.as_millis() as f64 / 1000.0
}
