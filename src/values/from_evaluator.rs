//! Gets an environment's rules from its `evaluator`, for as long as it has a client on this node.

use std::{sync::Arc, time::Duration};

use http::HeaderMap;
use tokio::{
    sync::watch,
    time::{Instant, timeout, timeout_at},
};

use super::{
    evaluator::{Evaluator, EvaluatorKind},
    flag_api::{FlagApi, RETRY},
    remote::{RemoteEvaluations, RemoteKind},
    rule_source::{Demand, RuleSource, Rules},
};
use crate::{
    change::{ChangeId, Stored, Time},
    flag_system::{IdentityMode, UpstreamKind},
    hub::Version,
    outbound::Client,
    store::Store,
    telemetry::METRICS,
    upstream::{Edition, Fetcher, History, Judge, Recheck, Verdict},
};

const LOOKUP_TIMEOUT: Duration = Duration::from_secs(1);
/// Between the fetches that new clients cause while the store is down.
const LEAST_PAUSE: Duration = Duration::from_millis(250);
const PAUSE_WHILE_STALE: Duration = Duration::from_secs(1);
/// How long a new client waits for an API that is behind. It then gets what there is.
const MAX_WAIT_WHILE_BEHIND: Duration = Duration::from_secs(4);
/// A change from before the first client is taken to have reached the API after this long.
const RECENT: Duration = Duration::from_mins(2);

/// Places in `known_changes`.
const FROM_HUB: usize = 0;
const FROM_STORE: usize = 1;

struct Fetching<'a> {
    source: &'a RuleSource,
    evaluator: &'a Evaluator,
    api: Arc<FlagApi>,
    fetcher: Fetcher,
    history: History,
    judge: Judge,
    recheck: Recheck,
    rules: Option<Rules>,
    /// Whether a fetch has worked since the last sign that the rules may be old.
    is_current: bool,
    /// The last changes that the hub and the store have told of.
    known_changes: [Option<ChangeId>; 2],
    covered: Version,
    due: Instant,
    failures: u32,
    /// Since when new clients have waited for an API that is behind.
    waiting: Option<Instant>,
}

pub async fn run(source: &RuleSource, evaluator: &Evaluator, store: &Store) {
    let Evaluator { url, trust, .. } = evaluator;
    let client = Client::new(trust).for_key(source.key.as_str());
    let mut fetching = Fetching {
        source,
        evaluator,
        api: Arc::new(FlagApi::new(
            url,
            HeaderMap::new(),
            client.clone(),
            source.known_keys.clone(),
        )),
        fetcher: Fetcher::new(UpstreamKind::Flagsmith, url, HeaderMap::new(), client, || {
            METRICS.evaluator_requests.inc()
        }),
        history: History::default(),
        judge: Judge::default(),
        recheck: Recheck::default(),
        rules: None,
        is_current: false,
        known_changes: [None; 2],
        covered: 0,
        due: Instant::now(),
        failures: 0,
        waiting: None,
    };
    let (mut demand, mut checked_joins) = (source.demand.subscribe(), 0);
    let mut health = store.health().clone();
    loop {
        let wanted = fetching.wait_for_clients(&mut demand).await;
        fetching.hear(FROM_HUB, wanted.latest.as_ref());
        if std::mem::replace(&mut checked_joins, wanted.joins) != wanted.joins {
            let lookup = timeout(LOOKUP_TIMEOUT, store.latest(&source.key));
            match tokio::join!(lookup, source.known_keys.loaded()).0 {
                Ok(Ok(latest)) => fetching.hear(FROM_STORE, latest.as_ref()),
                _ => fetching.doubt_rules(),
            }
            if health.has_changed().unwrap_or(false) || health.borrow().fault().is_some() {
                fetching.doubt_rules();
            }
        }
        if Instant::now() >= fetching.due {
            health.mark_unchanged();
            fetching.fetch(wanted.version).await;
        }
        fetching.publish(&wanted);
        let wait_ends = fetching.waiting.map(|since| since + MAX_WAIT_WHILE_BEHIND);
        timeout_at(wait_ends.map_or(fetching.due, |end| end.min(fetching.due)), demand.changed())
            .await
            .ok();
    }
}

impl Fetching<'_> {
    async fn wait_for_clients(&mut self, demand: &mut watch::Receiver<Demand>) -> Demand {
        while demand.borrow_and_update().clients == 0 {
            // Nothing asks the flag API now, so nothing would find that it is back.
            self.api.forget_failure();
            demand.changed().await.ok();
            self.is_current &= Instant::now() < self.due;
        }
        demand.borrow_and_update().clone()
    }

    fn hear(&mut self, from: usize, latest: Option<&Stored>) {
        let Some(latest) = latest else { return };
        if !self.known_changes.contains(&Some(latest.id())) {
            let is_first = self.known_changes == [None; 2] && self.rules.is_none();
            if !is_first || Time::now().since(latest.change.accepted_at) < RECENT {
                self.recheck.announce((&latest.change).into(), Instant::now());
            }
            (self.is_current, self.due) = (false, Instant::now());
        }
        self.known_changes[from] = Some(latest.id());
    }

    /// The store can't say whether there was a change, or may have refused its announcement. An OFREP
    /// server is asked for each new context anyway.
    fn doubt_rules(&mut self) {
        if self.evaluator.kind == EvaluatorKind::Flagsmith && std::mem::take(&mut self.is_current) {
            self.due = self.due.min(Instant::now() + LEAST_PAUSE);
        }
    }

    async fn fetch(&mut self, version: Version) {
        let pause = match self.evaluator.kind {
            EvaluatorKind::Flagsmith => self.fetch_document().await,
            EvaluatorKind::Ofrep => {
                let round = RemoteEvaluations::new(&self.api, RemoteKind::Ofrep, version);
                (self.rules, self.is_current) = (Some(Rules::Remote(Arc::new(round))), true);
                self.recheck.fetched(None, None);
                self.recheck.pause(Instant::now())
            }
        };
        let refresh = self.evaluator.refresh;
        self.due = Instant::now() + pause.map_or(refresh, |pause| pause.min(refresh));
    }

    /// Returns the pause, if there is a reason to ask again soon.
    async fn fetch_document(&mut self) -> Option<Duration> {
        let outcome = self
            .fetcher
            .fetch(Some(self.history.current().fingerprint))
            .await
            .map_err(|fault| fault.detail);
        let Some(document) = self.api.note(outcome) else {
            // Another node may have found a change that nobody announced.
            (self.failures, self.is_current) = (self.failures + 1, false);
            self.judge.forget_stale_documents();
            self.source.report_failure();
            return Some(RETRY.after(self.failures));
        };
        self.failures = 0;
        let edition = Edition::of(&document, Time::now());
        match self.judge.verdict(self.history.age_of(edition), edition.fingerprint, Instant::now())
        {
            Verdict::Unconfirmed => return Some(LEAST_PAUSE),
            Verdict::Stale => return Some(PAUSE_WHILE_STALE),
            Verdict::Restored => tracing::warn!(
                flag_api = self.evaluator.url.host(),
                "the flag API has given an earlier document for two minutes; taking it for a restore"
            ),
            Verdict::Accepted => {}
        }
        self.history.accept(edition);
        let snapshot = Arc::clone(document.flagsmith()?);
        self.recheck.fetched(Some(snapshot.fingerprint), snapshot.updated_at);
        let old = if let Some(Rules::Local(old)) = &self.rules { Some(old) } else { None };
        if let Some(warning) = snapshot.engine.warning(IdentityMode::Local)
            && old.is_none_or(|old| old.engine.blind_spots != snapshot.engine.blind_spots)
        {
            tracing::warn!(environment = document.name(), "{warning}");
        }
        if old.is_none_or(|old| old.fingerprint != snapshot.fingerprint) {
            self.source.known_keys.learn(&snapshot).await;
            self.rules = Some(Rules::Local(snapshot));
        }
        self.is_current = true;
        self.recheck.pause(Instant::now())
    }

    /// Clients get each new document at once. The change counts as delivered only when the API is no
    /// longer known to be behind.
    fn publish(&mut self, wanted: &Demand) {
        let (is_behind, waiting) = (self.recheck.is_behind(Instant::now()), self.waiting.take());
        let Some(rules) = self.rules.as_ref().filter(|_| self.is_current) else { return };
        if !is_behind {
            self.covered = wanted.version;
        }
        self.source.publish(self.covered, rules);
        if is_behind && self.source.admission.borrow().joins < wanted.joins {
            let since = waiting.unwrap_or_else(Instant::now);
            if since.elapsed() < MAX_WAIT_WHILE_BEHIND {
                return self.waiting = Some(since);
            }
        }
        self.source.admit(wanted.joins);
    }
}
