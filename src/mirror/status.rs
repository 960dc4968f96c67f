//! How old a copy is, and why: for the metrics, the log, the console and `flagcast check`.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tracing::{info, warn};

use super::{
    fetcher::{Cause, Fault},
    handle::Mirror,
    incidents::IncidentCounts,
};
use crate::{
    change::Time,
    telemetry::{METRICS, MirrorMetrics},
};

/// Nodes and commands of different releases read it, so every field has a default.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Status {
    pub mirror: String,
    pub has_copy: bool,
    /// Since the copy was last found equal to the flag API, or else since the node started.
    pub age_seconds: f64,
    pub poll_seconds: f64,
    pub fault: Option<Fault>,
    pub polling: bool,
    pub without_store: bool,
    pub incidents: IncidentCounts,
    /// Some client is known to have got a wrong answer, and has not been told to refetch yet.
    pub correction_waits: bool,
}

impl Mirror {
    pub fn status(&self) -> Status {
        let correction_waits = self.repeats.lock().has_wrong_answer;
        let view = self.view.borrow();
        let checked_at = view.state.checks.checked_at.filter(|_| view.answers.is_some());
        let age = checked_at.map_or_else(|| self.started_at.elapsed(), |at| Time::now().since(at));
        Status {
            mirror: self.short_id().into(),
            has_copy: view.answers.is_some(),
            age_seconds: age.as_millis() as f64 / 1000.0,
            poll_seconds: self.upstream.poll.as_secs_f64(),
            fault: view.state.checks.fault.clone(),
            polling: view.is_polling,
            without_store: view.store_fault.is_some(),
            incidents: self.incidents.counts(),
            correction_waits,
        }
    }
}

/// Keeps the metrics current, and logs once for each change of state.
pub struct StatusReporter {
    mirror: Arc<Mirror>,
    metrics: MirrorMetrics,
    /// The causes that were logged since the last good fetch.
    logged_causes: Vec<Cause>,
    logged_store_faults: Vec<String>,
    has_logged_copy: bool,
    logged_warning: Option<String>,
}

impl StatusReporter {
    pub fn new(mirror: Arc<Mirror>) -> Self {
        Self {
            metrics: METRICS.mirror(mirror.short_id(), &Cause::ALL.map(|(_, name)| name)),
            mirror,
            logged_causes: Vec::new(),
            logged_store_faults: Vec::new(),
            has_logged_copy: false,
            logged_warning: None,
        }
    }

    pub fn update(&mut self) {
        let (status, metrics) = (self.mirror.status(), &self.metrics);
        metrics.age_seconds.set(status.age_seconds);
        metrics.poll_seconds.set(status.poll_seconds);
        metrics.has_copy.set(f64::from(status.has_copy));
        metrics.polling.set(f64::from(status.polling));
        metrics.without_store.set(f64::from(status.without_store));
        for (gauge, (cause, _)) in metrics.faults.iter().zip(Cause::ALL) {
            gauge.set(f64::from(status.fault.as_ref().is_some_and(|fault| fault.cause == cause)));
        }
        self.log_copy();
        self.log_fault(&status);
        self.log_store_fault();
    }

    fn log_copy(&mut self) {
        let Some(document) = self.mirror.document() else { return };
        if !std::mem::replace(&mut self.has_logged_copy, true) {
            let (mirror, flag_api) = (self.mirror.short_id(), self.mirror.upstream.url.host());
            info!(mirror, environment = document.name(), flag_api, "the mirror has a copy");
        }
        let warning = document.warning(&self.mirror.upstream.options);
        if std::mem::replace(&mut self.logged_warning, warning.clone()) != warning {
            warning.inspect(|warning| warn!(environment = document.name(), "{warning}"));
        }
    }

    /// A refused key needs other action than an outage, so it gets a line of its own.
    fn log_fault(&mut self, status: &Status) {
        let (mirror, flag_api) = (self.mirror.short_id(), self.mirror.upstream.url.host());
        let Some(Fault { cause, detail }) = &status.fault else {
            if !std::mem::take(&mut self.logged_causes).is_empty() {
                info!(mirror, flag_api, "the flag API answers again, and the copy is current");
            }
            return;
        };
        if self.logged_causes.contains(cause) {
            return;
        }
        self.logged_causes.push(*cause);
        if status.has_copy {
            warn!(
                mirror,
                flag_api,
                age_seconds = status.age_seconds,
                cause = detail,
                "the flag API fails; serving the last good copy"
            );
        } else {
            warn!(
                mirror,
                flag_api,
                cause = detail,
                "the flag API fails, and there is no copy; answering 503"
            );
        }
    }

    fn log_store_fault(&mut self) {
        const MAX_LOGGED: usize = 4;
        let mirror = self.mirror.short_id();
        let fault = self.mirror.view.borrow().store_fault.as_ref().map(ToString::to_string);
        let logged = &mut self.logged_store_faults;
        match fault {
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
