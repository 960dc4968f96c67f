//! Gets an environment's rules from its mirror. Where the document can't give the API's answer,
//! Flagsmith evaluates each context instead, unless identities are `local`.

use std::{sync::Arc, time::Duration};

use futures_util::future::OptionFuture;
use http::{HeaderMap, HeaderValue};
use tokio::time::{Instant, sleep};

use super::{
    flag_api::FlagApi,
    remote::{RemoteEvaluations, RemoteKind},
    rule_source::{Demand, RuleSource, Rules},
};
use crate::{
    change::Stored,
    flag_system::{
        IdentityMode, UpstreamKind,
        flagsmith::{self, Snapshot},
    },
    mirror::{Mirror, Mirrors},
    outbound::Client,
    upstream::{Announcement, Recheck},
};

/// For a mirror that the environment has gained or lost.
const CHECK_EVERY: Duration = Duration::from_secs(1);
/// The document does not show every change to what Flagsmith evaluates.
const REFRESH: Duration = Duration::from_mins(1);

pub async fn run(source: &RuleSource, mirrors: &Mirrors) {
    let (mut demand, mut checked_joins) = (source.demand.subscribe(), 0);
    let (mut document, mut forwarding) = (None, None);
    let (mut recheck, mut heard, mut covered) = (Recheck::default(), 0, 0);
    loop {
        let Ok(wanted) = demand.wait_for(|demand| demand.clients > 0).await.map(|it| it.clone())
        else {
            return;
        };
        let mirror = mirrors.of(UpstreamKind::Flagsmith, source.key.as_str());
        if let Some(mirror) = &mirror {
            source.expect_rules();
            if std::mem::replace(&mut checked_joins, wanted.joins) != wanted.joins {
                source.known_keys.loaded().await;
            }
            if let Some(answers) = mirror.answers().await
                && let Some(new) = answers.document.flagsmith()
            {
                let old = document.replace(Arc::clone(&answers.document));
                if old.is_none_or(|old| !Arc::ptr_eq(&old, &answers.document)) {
                    source.known_keys.learn(new).await;
                }
                // A change counts as delivered only once the API is no longer known to be behind.
                if std::mem::replace(&mut heard, wanted.version) != wanted.version {
                    let latest = wanted.latest.as_ref();
                    let announcement = latest.map(|it| mirror.announcement_in(it));
                    recheck.announce(announcement.unwrap_or_default(), Instant::now());
                }
                recheck.fetched(Some(new.fingerprint), Some(mirror.upstream_time()));
                if !recheck.is_behind(Instant::now()) {
                    covered = wanted.version;
                }
                source.publish(covered, &rules(source, mirror, new, &wanted, &mut forwarding));
                source.admit(wanted.joins);
            } else {
                source.report_failure();
            }
        } else {
            source.report_no_evaluator();
            source.admit(wanted.joins);
        }
        let known = document.as_ref();
        let copy_changed = OptionFuture::from(mirror.as_ref().map(|it| it.copy_changed(known)));
        tokio::select! {
            _ = demand.changed() => {}
            Some(()) = copy_changed, if known.is_some() => {}
            () = sleep(CHECK_EVERY) => {}
        }
    }
}

struct Forwarding {
    api: Arc<FlagApi>,
    recheck: Recheck,
    /// What the round of evaluations was begun for.
    cause: (u64, Option<Stored>),
    round: Option<(Rules, Instant)>,
}

fn rules(
    source: &RuleSource,
    mirror: &Mirror,
    snapshot: &Arc<Snapshot>,
    wanted: &Demand,
    forwarding: &mut Option<Forwarding>,
) -> Rules {
    let upstream = &mirror.key().upstream;
    let is_exact = !snapshot.engine.blind_spots.iter().any(|spot| spot.affects_any_context());
    if is_exact || upstream.options.identities == IdentityMode::Local {
        *forwarding = None;
        return Rules::Local(Arc::clone(snapshot));
    }
    let cause = (snapshot.fingerprint, wanted.latest.clone());
    let forwarding = forwarding.get_or_insert_with(|| {
        let mut headers = HeaderMap::new();
        if let Ok(key) = HeaderValue::try_from(source.key.as_str()) {
            headers.insert(flagsmith::KEY_HEADER, key);
        }
        let client = Client::new(&upstream.trust).for_key(source.key.as_str());
        let api = FlagApi::new(&upstream.url, headers, client, source.known_keys.clone());
        Forwarding {
            api: Arc::new(api.through(&mirror.forwarder())),
            recheck: Recheck::default(),
            cause: cause.clone(),
            round: None,
        }
    });
    if forwarding.cause != cause {
        (forwarding.cause, forwarding.round) = (cause, None);
        forwarding.recheck.announce(Announcement::default(), Instant::now());
    }
    forwarding.round.take_if(|(_, until)| Instant::now() >= *until);
    let (rules, _) = forwarding.round.get_or_insert_with(|| {
        let kind = RemoteKind::Flagsmith(Arc::clone(snapshot));
        let round = RemoteEvaluations::new(&forwarding.api, kind, wanted.version);
        forwarding.recheck.fetched(None, None);
        (
            Rules::Remote(Arc::new(round)),
            Instant::now() + forwarding.recheck.pause(Instant::now()).unwrap_or(REFRESH),
        )
    });
    rules.clone()
}
