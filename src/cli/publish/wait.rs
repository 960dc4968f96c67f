//! `--wait`: asks for a change's reach until nobody is waiting.

use std::time::Duration;

use http::{Method, StatusCode, header};
use serde_json::Value;
use tokio::time::{Instant, sleep};

use crate::{
    change::EnvironmentKey,
    cli::{
        output::printable,
        remote::{MAX_ANSWER_BYTES, Publisher, TIMEOUT},
    },
    console::TotalReach,
    outbound,
};

const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

enum NoAnswer {
    /// Asking again may help.
    Passing(String),
    Final(String),
}

/// Returns what to tell the user. Progress goes to standard error.
pub async fn until_reached(
    publisher: &Publisher,
    key: &EnvironmentKey,
    id: &str,
    timeout: Duration,
) -> Result<String, String> {
    let (deadline, mut pause, mut shown) = (Instant::now() + timeout, FIRST_PAUSE, String::new());
    loop {
        let state = match ask(publisher, key, id).await {
            Ok(reach) if reach.done => {
                if reach.clients.owed == 0 {
                    eprintln!(
                        "flagcast: no client has the environment {:?} open; check its spelling",
                        key.as_str()
                    );
                }
                return Ok(describe(&reach));
            }
            Ok(reach) => describe(&reach),
            Err(NoAnswer::Passing(cause)) => format!("its reach is unknown: {cause}"),
            Err(NoAnswer::Final(cause)) => {
                return Err(format!("the change is stored, but {cause}"));
            }
        };
        if Instant::now() >= deadline {
            return Err(format!(
                "the change is stored, but after {timeout:?} it is not done: {state}"
            ));
        }
        if state != shown {
            eprintln!("{state}");
            shown = state;
        }
        sleep(pause.min(deadline - Instant::now())).await;
        pause = LONGEST_PAUSE.min(2 * pause);
    }
}

async fn ask(
    publisher: &Publisher,
    key: &EnvironmentKey,
    id: &str,
) -> Result<TotalReach, NoAnswer> {
    let Publisher { client, url, authorization, .. } = publisher;
    let mut request = url.environment(key, &format!("reach?id={id}")).request(Method::GET, "");
    request.headers_mut().insert(header::AUTHORIZATION, authorization.clone());
    let answer = client.fetch(request, MAX_ANSWER_BYTES, TIMEOUT).await;
    let answer = answer.map_err(|cause| NoAnswer::Passing(cause.to_string()))?;
    let status = answer.status();
    if let (StatusCode::OK, Ok(reach)) = (status, serde_json::from_slice(answer.body())) {
        return Ok(reach);
    }
    let body: Value = serde_json::from_slice(answer.body()).unwrap_or_default();
    Err(match body["detail"].as_str() {
        _ if !outbound::is_final(status) => NoAnswer::Passing(format!("{url} answered {status}")),
        Some(detail) if status != StatusCode::NOT_FOUND => NoAnswer::Final(printable(detail)),
        _ => NoAnswer::Final(format!(
            "{url} answered {status} when asked for its reach. Upgrade the nodes, or let the proxy \
             pass /sse/environments/*/reach on"
        )),
    })
}

fn describe(TotalReach { clients, nodes, .. }: &TotalReach) -> String {
    let plural = |count: u64, noun| format!("{count} {noun}{}", if count == 1 { "" } else { "s" });
    let (owed, answered) =
        (plural(clients.owed, "client"), plural(nodes.answered.len() as u64, "node"));
    let mut text = format!("reached {} of {owed} on {answered}", clients.written);
    if let Some(seconds) = clients.seconds_to_last {
        text += &format!(", the last after {:.0} ms", seconds * 1000.0);
    }
    for (count, state) in [
        (clients.ended, "ended, to catch up on their return"),
        (clients.waiting, "waiting"),
        (clients.waiting_for_flag_api, "waiting for the flag API"),
    ] {
        if count > 0 {
            text += &format!("; {count} {state}");
        }
    }
    if !nodes.silent.is_empty() {
        text += &format!("; no answer from {}", printable(&nodes.silent.join(", ")));
    }
    text
}
