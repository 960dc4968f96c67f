//! One connection to the database, and the node's turn at listening on it.

use std::{error::Error, future::poll_fn, time::Duration};

use ring::digest::{SHA256, digest};
use tokio_postgres::{AsyncMessage, Client, SimpleQueryMessage};
use tracing::info;

use super::{
    config::Postgres,
    pending::{GapScope, PendingNotifications},
};
use crate::{
    change::Epoch,
    store::Store,
    telemetry::{GaugeGuard, METRICS},
};

const CHECK_EVERY: Duration = Duration::from_millis(500);
const TIMEOUT: Duration = Duration::from_secs(5);
/// How many checks in a row a listener without a store keeps a node that has one waiting.
const CHECKS_BEFORE_YIELDING: u32 = 10;

/// Leads the name of the channel on which the listener tells the other nodes of a gap.
const GAP_CHANNEL: &str = "flagcast_gap_";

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
    store: &Store,
    pending: &PendingNotifications,
    on_working: impl FnMut(),
) -> Result<(), String> {
    let (client, mut connection) = with_timeout(source.database.connect()).await?;
    let reading = async {
        loop {
            match poll_fn(|cx| connection.poll_message(cx)).await {
                Some(Ok(AsyncMessage::Notification(note))) if note.channel() != source.channel => {
                    pending.gap(GapScope::Unknown)
                }
                Some(Ok(AsyncMessage::Notification(note))) => {
                    pending.notification(source, note.payload())
                }
                Some(Ok(_)) => {}
                Some(Err(error)) => return Err(explain(&error)),
                None => return Err("the database closed the connection".into()),
            }
        }
    };
    let session = Session { client, source, store };
    tokio::select! {
        biased;
        outcome = reading => outcome,
        outcome = session.listen_when_leader(pending, on_working) => outcome,
    }
}

struct Session<'a> {
    client: Client,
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
        on_working();
        let epoch = self.stand_by(pending).await?;
        let (turn, queue) = self.locks(epoch);

        let channel = &self.source.channel;
        self.query(&format!("LISTEN \"{}\"", channel.replace('"', "\"\""))).await?;
        self.query(&format!("UNLISTEN {GAP_CHANNEL}{turn}; NOTIFY {GAP_CHANNEL}{turn}")).await?;
        pending.gap(GapScope::All);
        info!(channel, "this node listens to PostgreSQL");
        let _listening = GaugeGuard::new(&METRICS.databases_heard);

        let is_anyone_waiting = format!(
            "SELECT CASE WHEN pg_try_advisory_lock({queue}) THEN NOT pg_advisory_unlock({queue}) ELSE true END"
        );
        let mut checks_failed = 0;
        while self.store.epoch() == Some(epoch) && checks_failed < CHECKS_BEFORE_YIELDING {
            tokio::time::sleep(CHECK_EVERY).await;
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
                    tokio::time::sleep(CHECK_EVERY).await;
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
        let messages = with_timeout(self.client.simple_query(query)).await?;
        Ok(messages.iter().any(|message| {
            matches!(message, SimpleQueryMessage::Row(row) if matches!(row.try_get(0), Ok(Some("t"))))
        }))
    }
}

async fn with_timeout<T>(
    work: impl Future<Output = Result<T, tokio_postgres::Error>>,
) -> Result<T, String> {
    let outcome = tokio::time::timeout(TIMEOUT, work).await;
    outcome.map_err(|_| "the database did not answer within 5 s")?.map_err(|error| explain(&error))
}

fn explain(error: &tokio_postgres::Error) -> String {
    error.source().map_or_else(|| error.to_string(), |cause| format!("{error}: {cause}"))
}
