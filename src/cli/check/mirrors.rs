//! The state of each mirror, as one node sees it.

use http::{Method, StatusCode};
use serde::Deserialize;

use super::report::Report;
use crate::{
    cli::{
        output::printable,
        remote::{MAX_ANSWER_BYTES, TIMEOUT},
    },
    mirror::{IncidentCounts, Status},
    outbound::{Client, Url},
    upstream::Cause,
};

#[derive(Deserialize)]
struct Answer {
    mirrors: Vec<Status>,
}

/// Returns how many there are, if the node says so.
pub async fn check(client: &Client, url: &Url, report: &mut Report) -> Option<usize> {
    let request = url.route("/health/mirrors", "/sse/environments").request(Method::GET, "");
    let answer = client.fetch(request, MAX_ANSWER_BYTES, TIMEOUT).await.ok();
    let answer = answer.filter(|answer| answer.status() == StatusCode::OK)?;
    let Answer { mirrors } = serde_json::from_slice(answer.body()).ok()?;
    for status in &mirrors {
        report.add("mirror", describe(status));
        for incident in incidents(status) {
            report.add("mirror", Err::<&str, _>(incident));
        }
    }
    Some(mirrors.len())
}

fn describe(status: &Status) -> Result<String, String> {
    let (id, age) = (printable(&status.mirror), status.age_seconds);
    let copy = if status.has_copy {
        format!("{id}: its copy was checked {age:.1} s ago")
    } else {
        format!("{id}: it has no copy")
    };
    let problem = match status.fault.as_ref().map(|fault| fault.cause) {
        Some(Cause::Unreachable) => "the flag API can't be reached",
        Some(Cause::ErrorStatus) => "the flag API answers with an error",
        Some(Cause::Nonsense) => "the flag API's answer is not this environment's document",
        Some(Cause::TooLarge) => "the document is too large",
        Some(Cause::KeyRefused) => "the flag API refuses the server key",
        Some(Cause::Stale) => "the flag API gives a document that was already replaced",
        None if status.without_store => "the node can't share it through the store",
        None if !status.has_copy => "the flag API has not answered yet",
        None if status.correction_waits => {
            "some client has a wrong answer until the mirror announces again"
        }
        None => return Ok(copy),
    };
    Err(format!("{copy}, and {problem}. The node's log has the details"))
}

fn incidents(status: &Status) -> impl Iterator<Item = String> {
    let IncidentCounts { guessed, failed, behind, traits_dropped } = status.incidents;
    let counts = [
        (failed, "requests for flags that failed, whose clients may keep old values"),
        (guessed, "identities whose flags were guessed, as Flagsmith was down or had no room"),
        (behind, "answers from a copy that may have been old"),
        (traits_dropped, "traits that never reached Flagsmith"),
    ];
    counts.into_iter().filter(|(count, _)| *count > 0).map(|(count, what)| {
        format!("{}: {what}: {count}, the last within ten minutes", printable(&status.mirror))
    })
}
