//! Finds a pooler that lends its sessions out for one transaction at a time. Such a session hears no
//! notification, and whatever is set or locked on it stays for the application's next query.

use tokio::time::timeout;
use tokio_postgres::Client;

use super::{
    database::{Database, Server},
    query::{TIMEOUT, first_value},
};

pub const SHARES_SESSIONS: &str = "it is behind a pooler in transaction mode, such as PgBouncer, which passes no \
     notification on; give the source's url the database's own address, or a pool in session mode";

/// Changes nothing on the session. Returns the id of the server's process.
///
/// A real session keeps its process, and shares it with no other. A pooler gives out the session that
/// was used last, or each in turn, and either shows when a second connection asks in between.
pub async fn check_own_session(
    client: &Client,
    database: &Database,
    server: &Server,
) -> Result<String, String> {
    let own = process_id(client).await?;
    let mut is_shared = process_id(client).await? != own;
    // A role may be allowed only one connection. The listener's later checks still hold then.
    if let Ok((other, connection)) = database.connect(server).await {
        // It ends once `other` is dropped, and says goodbye to the server.
        tokio::spawn(timeout(2 * TIMEOUT, connection));
        is_shared |= process_id(&other).await.as_ref() == Ok(&own);
    }
    match is_shared || process_id(client).await? != own {
        true => Err(SHARES_SESSIONS.into()),
        false => Ok(own),
    }
}

pub async fn process_id(client: &Client) -> Result<String, String> {
    first_value(client, "SELECT pg_backend_pid()").await
}
