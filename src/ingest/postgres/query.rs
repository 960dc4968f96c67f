//! A query with a deadline.

use std::time::Duration;

use tokio_postgres::{Client, SimpleQueryMessage};

use super::database::explain;

pub const TIMEOUT: Duration = Duration::from_secs(5);

/// Empty if the answer has no row.
pub async fn first_value(client: &Client, query: &str) -> Result<String, String> {
    let outcome = tokio::time::timeout(TIMEOUT, client.simple_query(query)).await;
    let messages = outcome
        .map_err(|_| "the database did not answer within 5 s")?
        .map_err(|error| explain(&error))?;
    let value = messages.iter().find_map(|message| match message {
        SimpleQueryMessage::Row(row) => row.try_get(0).ok()?,
        _ => None,
    });
    Ok(value.unwrap_or_default().into())
}
