//! One connection to the database, and the node's turn at listening on it.

use std::{future::poll_fn, time::Duration};

use parking_lot::Mutex;
use ring::digest::{SHA256, digest};
use tokio::{
    sync::Notify,
    time::{Instant, timeout},
};
use tokio_postgres::{AsyncMessage, Client};
use tracing::info;

use super::{
    config::Postgres,
    database::{Server, explain},
    pending::{GapScope, PendingNotifications},
    pooler,
    query::{TIMEOUT, first_value},
};
use crate::{
    change::Epoch,
    store::Store,
    telemetry::{GaugeGuard, METRICS},
};

const CHECK_EVERY: Duration = Duration::from_millis(500);
const PROVE_EVERY: Duration = Duration::from_secs(10);
/// How many checks in a row a listener without a store keeps a node that has one waiting.
const CHECKS_BEFORE_YIELDING: u32 = 10;

/// Leads the name of the channel on which the listener tells the other nodes of a gap.
const GAP_CHANNEL: &str = "flagcast_gap_";
/// Followed by the id of the server's process, so that no other node hears it.
const PROOF_CHANNEL: &str = "flagcast_proof_";

/// They free the lock of a node that froze or vanished. Older servers and poolers refuse some.
const SESSION_SETTINGS: [&str; 4] = [
    "SET idle_session_timeout = '10s'",
    "SET tcp_keepalives_idle = 5",
    "SET tcp_keepalives_interval = 1",
    "SET tcp_keepalives_count = 5",
];

/// Returns `Ok` when the node should start over on a new connection, which lets go of its locks.
pub async fn listen(
    source: &Postgres,
    server: &Server,
    store: &Store,
    pending: &PendingNotifications,
    on_working: impl FnMut(),
) -> Result<(), String> {
    let (client, mut connection) = source.database.connect(server).await?;
    let (channels, proof) = (source.channels(), Notify::new());
    let reading = async {
        loop {
            match poll_fn(|cx| connection.poll_message(cx)).await {
                Some(Ok(AsyncMessage::Notification(note))) => match note.channel() {
                    name if channels.contains(name) => pending.notification(source, note.payload()),
                    name if name.starts_with(PROOF_CHANNEL) => proof.notify_one(),
                    _ => pending.gap(GapScope::Unknown),
                },
                Some(Ok(_)) => {}
                Some(Err(error)) => return Err(explain(&error)),
                None => return Err("the database closed the connection".into()),
            }
        }
    };
    let working = async {
        let process_id = pooler::check_own_session(&client, &source.database, server).await?;
        let session = Session {
            client,
            process_id,
            proof: &proof,
            proved_at: Instant::now().into(),
            source,
            store,
        };
        session.listen_when_leader(pending, on_working).await
    };
    tokio::select! {
        biased;
        outcome = reading => outcome,
        outcome = working => outcome,
    }
}

struct Session<'a> {
    client: Client,
    process_id: String,
    /// The node's own notification has arrived.
    proof: &'a Notify,
    proved_at: Mutex<Instant>,
    source: &'a Postgres,
    store: &'a Store,
}

impl Session<'_> {
    async fn listen_when_leader(
        &self,
        pending: &PendingNotifications,
        mut on_working: impl FnMut(),
    ) -> Result<(), String> {
        for setting in SESSION_SETTINGS {
            self.query(setting).await.ok();
        }
        if self.query("SELECT pg_is_in_recovery()").await? {
            return Err("it is a standby, which gets no notifications; name the primary".into());
        }
        self.prove_notifications_arrive().await?;
        on_working();
        let epoch = self.stand_by(pending).await?;
        let (turn, queue) = self.locks(epoch);

        let channel = &self.source.channel;
        for name in self.source.channels() {
            self.query(&format!("LISTEN \"{}\"", name.replace('"', "\"\""))).await?;
        }
        self.query(&format!("UNLISTEN {GAP_CHANNEL}{turn}; NOTIFY {GAP_CHANNEL}{turn}")).await?;
        pending.gap(GapScope::All);
        info!(channel, "this node listens to PostgreSQL");
        let _listening = GaugeGuard::new(&METRICS.databases_heard);

        let is_anyone_waiting = format!(
            "SELECT CASE WHEN pg_try_advisory_lock({queue}) THEN NOT pg_advisory_unlock({queue}) ELSE true END"
        );
        let mut checks_failed = 0;
        while self.store.epoch() == Some(epoch) && checks_failed < CHECKS_BEFORE_YIELDING {
            self.wait_for_next_check().await?;
            if pending.take_overflow() {
                self.query(&format!("NOTIFY {GAP_CHANNEL}{turn}")).await?;
            }
            let is_in_the_way =
                self.query(&is_anyone_waiting).await? && self.healthy_store().is_none();
            checks_failed = if is_in_the_way { checks_failed + 1 } else { 0 };
        }
        info!(channel, "this node no longer listens to PostgreSQL");
        Ok(())
    }

    async fn wait_for_next_check(&self) -> Result<(), String> {
        tokio::time::sleep(CHECK_EVERY).await;
        let is_due = self.proved_at.lock().elapsed() >= PROVE_EVERY;
        if is_due { self.prove_notifications_arrive().await } else { Ok(()) }
    }

    async fn prove_notifications_arrive(&self) -> Result<(), String> {
        *self.proved_at.lock() = Instant::now();
        if pooler::process_id(&self.client).await? != self.process_id {
            return Err(pooler::SHARES_SESSIONS.into());
        }
        let channel = format!("{PROOF_CHANNEL}{}", self.process_id);
        self.query(&format!("LISTEN {channel}; NOTIFY {channel}")).await?;
        timeout(TIMEOUT, self.proof.notified()).await.map_err(|_| {
            "the node's own notification did not arrive, so a proxy drops them; give the source's \
             url the database's own address"
                .into()
        })
    }

    /// Returns with the lock. Meanwhile, a shared second lock shows that this node could serve.
    async fn stand_by(&self, pending: &PendingNotifications) -> Result<Epoch, String> {
        loop {
            self.query("SELECT pg_advisory_unlock_all()").await?;
            if let Some(epoch) = self.healthy_store() {
                let (turn, queue) = self.locks(epoch);
                if self.query(&format!("SELECT pg_try_advisory_lock({turn})")).await? {
                    return Ok(epoch);
                }
                self.query(&format!(
                    "SELECT pg_try_advisory_lock_shared({queue}); LISTEN {GAP_CHANNEL}{turn}"
                ))
                .await?;
                // The listener may have told of a gap before this node could hear it.
                pending.gap(GapScope::Unknown);
                while self.healthy_store() == Some(epoch) {
                    self.wait_for_next_check().await?;
                    if self.query(&format!("SELECT pg_try_advisory_lock({turn})")).await? {
                        self.query(&format!("SELECT pg_advisory_unlock_shared({queue})")).await?;
                        return Ok(epoch);
                    }
                }
            } else {
                tokio::time::sleep(CHECK_EVERY).await;
            }
        }
    }

    fn healthy_store(&self) -> Option<Epoch> {
        self.store.epoch().filter(|_| self.store.health().borrow().fault().is_none())
    }

    /// Two installs on one database must not shut each other out, nor two sources of one install.
    fn locks(&self, epoch: Epoch) -> (u64, u64) {
        let listed = self.source.environments.iter().flatten();
        let listed: Vec<_> = listed.map(|key| key.as_str()).collect();
        let name = serde_json::json!([epoch.0, self.source.channel, listed]).to_string();
        let hash = digest(&SHA256, name.as_bytes());
        let number =
            hash.as_ref().iter().take(7).fold(0, |number, byte| number << 8 | u64::from(*byte));
        (number * 2, number * 2 + 1)
    }

    /// Returns whether the answer is `true`.
    async fn query(&self, query: &str) -> Result<bool, String> {
        Ok(first_value(&self.client, query).await? == "t")
    }
}
