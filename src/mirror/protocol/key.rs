//! One server key. It is a credential of its mirror, and has no copy of its own.

use std::time::Duration;

use tokio::time::Instant;

use super::{
    catalog::Checks,
    context::Context,
    ids::{KeyDigest, MirrorId},
    timings::{
        CLAIM_TURN, DEFAULT_POLL, IDLE_POLL, KEY_REFUSED_AFTER, LONGEST_PAUSE_AFTER_FAILURE,
        REFUSED_KEY_POLL,
    },
};
use crate::{
    change::{EnvironmentKey, Time},
    store::StoreError,
    support::backoff::Backoff,
    upstream::{Cause, Fault},
};

/// After this many, the poller gives the key up. Another node may have a better way to the flag API.
const FAILURES_PER_TURN: u32 = 2;

#[derive(Clone, PartialEq)]
pub struct KeySettings {
    pub digest: KeyDigest,
    /// Keys with the same number share a flag API's budget.
    pub api: u64,
    /// `None` if the key belongs to whichever environment its document names.
    pub environment: Option<EnvironmentKey>,
    /// Whether all keys of an environment get the same document.
    pub shares_mirror: bool,
    pub poll: Option<Duration>,
}

/// For operators, and for the handlers that check a key.
#[derive(Clone, PartialEq)]
pub struct KeyReport {
    pub mirror: MirrorId,
    pub has_copy: bool,
    /// With any of the mirror's keys.
    pub checked_at: Option<Time>,
    pub poll: Duration,
    pub fault: Option<Fault>,
    pub is_refused: bool,
    pub is_polling: bool,
    /// Why the node can't share the copy.
    pub store_fault: Option<StoreError>,
}

/// Each has its own share of a flag API's budget, so that none can hold up another.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Queue {
    InUse,
    /// The key has not worked yet, or its last fetch failed.
    Unproven,
    Idle,
}

pub struct Key {
    pub settings: KeySettings,
    pub mirror: MirrorId,
    pub moved_from: Option<MirrorId>,
    /// The catalog gives it another mirror, and only a fetch can tell which is right.
    pub is_disputed: bool,
    pub checks: Checks,
    pub role: KeyRole,
    /// The store may have a copy from an earlier release.
    pub needs_import: bool,
    pub fetching: Option<Queue>,
    /// When the last fetch ended, or else when the key was configured.
    pub rests_since: Instant,
    /// Whether this node has fetched since it became the poller.
    pub has_fetched: bool,
    /// Its last document needs a second fetch. No backoff delays that, since the flag API answers.
    pub is_confirming: bool,
    /// How long the flag API took over the last two documents.
    took: [Duration; 2],
    /// Between a half and one, so that keys which fail together don't retry together.
    jitter: f64,
    own_failures: u32,
    refusals_since: Option<Instant>,
}

/// This node's, by the catalog.
#[derive(Clone, Copy, PartialEq)]
pub enum KeyRole {
    Follower,
    /// Nobody has the key, and this node claims it at that time.
    Candidate(Instant),
    Poller,
    /// It still has the key, and gives it up with its next write.
    Resigning,
}

impl KeySettings {
    pub fn mirror_of(&self, environment: Option<&EnvironmentKey>) -> MirrorId {
        let is_own = environment.is_none() || !self.shares_mirror;
        MirrorId::new(environment, is_own.then_some(self.digest))
    }
}

impl Key {
    pub fn new(settings: KeySettings, now: Instant) -> Self {
        Self {
            mirror: settings.mirror_of(settings.environment.as_ref()),
            settings,
            moved_from: None,
            is_disputed: false,
            checks: Checks::default(),
            role: KeyRole::Follower,
            needs_import: true,
            fetching: None,
            rests_since: now,
            has_fetched: false,
            is_confirming: false,
            took: [Duration::ZERO; 2],
            jitter: 1.0,
            own_failures: 0,
            refusals_since: None,
        }
    }

    pub fn with_settings(self, settings: KeySettings) -> Self {
        Self { has_fetched: self.has_fetched && self.settings == settings, settings, ..self }
    }

    pub fn polls(&self, is_alone: bool) -> bool {
        self.role == KeyRole::Poller || self.is_disputed || is_alone
    }

    /// By this node's last fetch.
    pub fn is_confirmed(&self) -> bool {
        self.has_fetched && self.checks.is_healthy()
    }

    /// One slow answer does not make a slow API.
    pub fn usual_duration(&self) -> Duration {
        self.took[0].min(self.took[1])
    }

    pub fn pause_after_failure(&self, poll: Duration, is_in_use: bool) -> Duration {
        let longest = if is_in_use { LONGEST_PAUSE_AFTER_FAILURE } else { IDLE_POLL };
        let backoff = Backoff::new(poll.min(DEFAULT_POLL), longest);
        match self.checks.is_refused {
            true => REFUSED_KEY_POLL,
            false => backoff.after(self.checks.failures).mul_f64(self.jitter),
        }
    }

    pub fn end_fetch(&mut self, cx: &mut Context, took: Duration) {
        (self.fetching, self.rests_since, self.has_fetched) = (None, cx.now, true);
        self.is_confirming = false;
        (self.took, self.jitter) = ([took, self.took[0]], 0.5 + cx.rng.f64() / 2.0);
    }

    pub fn succeed(&mut self, began_at: Time, is_awaited: bool) {
        let refreshed_at = if is_awaited { Some(began_at) } else { self.checks.refreshed_at };
        self.checks = Checks { checked_at: Some(began_at), refreshed_at, ..Checks::default() };
        (self.own_failures, self.refusals_since) = (0, None);
    }

    pub fn fail(&mut self, cx: &Context, fault: Fault) {
        let (checks, cause) = (&mut self.checks, fault.cause);
        checks.failures = checks.failures.saturating_add(1);
        self.own_failures = self.own_failures.saturating_add(1);
        // An outage must not make a revoked key good again. One lagging replica among several is no
        // fault.
        let is_shown = !checks.is_refused && (cause != Cause::Stale || checks.failures > 1);
        if is_shown {
            checks.fault = Some(fault);
        }
        self.note_refusals(cx, cause == Cause::KeyRefused);
        if let Some(since) = self.refusals_since {
            self.checks.is_refused |=
                self.checks.checked_at.is_none() || cx.now - since >= KEY_REFUSED_AFTER;
        }
        let is_turn_over = cx.is_shared && self.own_failures.is_multiple_of(FAILURES_PER_TURN);
        if self.role == KeyRole::Poller && is_turn_over {
            self.role = KeyRole::Resigning;
        }
    }

    /// Takes in what another node's fetches have shown.
    pub fn follow(&mut self, cx: &Context, checks: &Checks) {
        if *checks == self.checks {
            return;
        }
        if checks.failures == 0 {
            self.own_failures = 0;
        }
        // While the flag API fails, the key goes from node to node. That must not add to its load.
        (self.checks, self.rests_since) = (checks.clone(), cx.now);
        self.note_refusals(
            cx,
            checks.fault.as_ref().is_some_and(|it| it.cause == Cause::KeyRefused),
        );
    }

    /// Nodes whose own fetches have not failed go first, and the one that has just given up goes last.
    pub fn claim_delay(&self, cx: &mut Context) -> Duration {
        let turn = match self.role {
            _ if self.own_failures == 0 || !cx.is_shared => return Duration::ZERO,
            KeyRole::Resigning => 2.0,
            _ => 1.0,
        };
        CLAIM_TURN.mul_f64(turn + cx.rng.f64())
    }

    fn note_refusals(&mut self, cx: &Context, is_refusal: bool) {
        self.refusals_since = is_refusal.then(|| self.refusals_since.unwrap_or(cx.now));
    }
}
