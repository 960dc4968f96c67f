//! The mirrored environments of a chaos run. Nothing announces their edits.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use fastrand::Rng;
use serde_json::json;
use tokio::{sync::Mutex, time::sleep};

use super::{PUBLISHED, Run};
use crate::{
    heavy::history::Accepted,
    mirror::{FLAGS, get, value_of},
    support::{
        Flagsmith,
        documents::{feature, segment},
        eventually,
        flagsmith::{Outage, StoredIdentities, UpdatedAt},
        seconds,
    },
};

/// The longest pause between edits. In the slow environment, no later edit hides a lost one.
const PAUSES_MILLIS: [u64; 2] = [1000, 15_000];
/// A node waits this long for a request that hangs.
const FETCH_TIMEOUT: Duration = Duration::from_secs(10);

pub struct MirroredApi {
    environment: usize,
    flagsmith: Flagsmith,
    pub stored: StoredIdentities,
    revision: Mutex<u64>,
}

impl MirroredApi {
    pub async fn start_both() -> [Self; 2] {
        [Self::start(PUBLISHED).await, Self::start(PUBLISHED + 1).await]
    }

    async fn start(environment: usize) -> Self {
        let flagsmith =
            Flagsmith::with_keys(&environment.to_string(), &format!("ser.{environment}")).await;
        let pro = segment("pro", &[feature("banner", true, json!("for pro"))]);
        flagsmith.edit(UpdatedAt::Moves, |document| document["project"]["segments"] = json!([pro]));
        let stored = flagsmith.store_identities();
        let api = Self { environment, flagsmith, stored, revision: Mutex::new(0) };
        api.set(0, UpdatedAt::Moves);
        api
    }

    pub fn config(&self) -> String {
        format!("environments.{} = {{ {} }}\n", self.environment, self.flagsmith.upstream(""))
    }

    fn set(&self, revision: u64, updated_at: UpdatedAt) {
        let flags = json!([
            feature("revision", true, json!(revision)),
            feature("banner", true, json!("old"))
        ]);
        self.flagsmith.edit(updated_at, |document| document["feature_states"] = flags);
    }

    fn advance(&self, revision: &mut u64, updated_at: UpdatedAt, run: &Run) {
        *revision += 1;
        self.set(*revision, updated_at);
        run.history.lock().edits.push(Accepted {
            environment: self.environment,
            id: String::new(),
            revision: *revision,
            time: 0,
            at: run.started.elapsed(),
        });
    }

    pub async fn fail(&self, run: &Run, span: Duration, rng: &mut Rng) {
        let outages = [Outage::Hangs, Outage::status(502, "<html>"), Outage::status(200, "{}")];
        let outage = rng.choice(outages).unwrap();
        let after = if matches!(outage, Outage::Hangs) { FETCH_TIMEOUT } else { Duration::ZERO };
        self.fail_with(outage, run, span, after).await;
    }

    /// Serves a document that every node has already seen replaced.
    pub async fn lag(&self, run: &Run, span: Duration) {
        let (mut revision, mut documents) = (self.revision.lock().await, Vec::new());
        for _ in 0..2 {
            self.advance(&mut revision, UpdatedAt::Moves, run);
            documents.push(self.flagsmith.document());
            for node in &run.nodes {
                eventually("every node has the edit", async || {
                    let answer = get(node, FLAGS, &self.environment.to_string()).await;
                    answer.status == 200 && value_of("revision", &answer.json()) == *revision
                })
                .await;
            }
        }
        drop(revision);
        self.fail_with(Outage::Serves(documents.remove(0)), run, span + seconds(2), Duration::ZERO)
            .await;
    }

    /// `after` is how long a node may take to notice that it is over.
    async fn fail_with(&self, outage: Outage, run: &Run, span: Duration, after: Duration) {
        let start = run.started.elapsed();
        self.flagsmith.fail(outage);
        sleep(span).await;
        self.flagsmith.recover();
        run.history.lock().api_faults.push((start, run.started.elapsed() + after));
    }
}

pub async fn edit(run: Arc<Run>, index: usize, mut rng: Rng) {
    let (api, mut next_at) = (&run.mirrored[index], Instant::now());
    while run.publishing.load(Relaxed) {
        sleep(Duration::from_millis(10)).await;
        if Instant::now() >= next_at {
            let updated_at = rng.choice(UpdatedAt::ALL).unwrap();
            api.advance(&mut *api.revision.lock().await, updated_at, &run);
            next_at = Instant::now() + Duration::from_millis(rng.u64(..PAUSES_MILLIS[index]));
        }
    }
}
