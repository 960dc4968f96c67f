//! `flagcast watch`: events on standard output, and the connection's state on standard error.

use std::time::Duration;

use http::{HeaderMap, StatusCode};
use serde_json::{Value, json};

use super::{
    output::{Failure, printable, say},
    remote::{ClientKeyFlag, Target, TlsFlags, warn_of_plain_http},
};
use crate::{
    change::Time,
    config,
    flag_system::flagsmith,
    outbound::{Client, Event, Follower, FollowerEvent},
};

#[derive(clap::Args)]
pub struct Flags {
    #[command(flatten)]
    target: Target,

    /// Print each event as a line of JSON
    #[arg(long)]
    json: bool,

    /// The nodes' heartbeat; after two missed ones, it reconnects [default: 15s]
    #[arg(long, env = "FLAGCAST_HEARTBEAT", value_name = "DURATION")]
    heartbeat: Option<String>,

    #[command(flatten)]
    key: ClientKeyFlag,

    #[command(flatten)]
    tls: TlsFlags,
}

pub async fn run(flags: Flags) -> Result<(), Failure> {
    let url = flags.target.url()?;
    let heartbeat = config::period(config::given(&flags.heartbeat).unwrap_or("15s"));
    let heartbeat = heartbeat.map_err(|cause| Failure::Usage(format!("--heartbeat: {cause}")))?;
    let client = Client::new(&flags.tls.trust()?);
    let mut headers = HeaderMap::new();
    if let Some(key) = flags.key.header_value()? {
        headers.insert("x-api-key", key);
    }
    let url = url.with_headers(headers).map_err(Failure::Usage)?;
    warn_of_plain_http(&url, false);
    let mut follower = Follower::new(client, &url, &flags.target.environment, heartbeat);
    let mut last_id = None;
    loop {
        match follower.next().await {
            FollowerEvent::Connected => eprintln!("connected to {url}"),
            FollowerEvent::Heartbeat => {}
            // The node repeats an event for the sake of one SDK.
            FollowerEvent::Event(event) if event.id.is_some() && event.id == last_id => {}
            FollowerEvent::Event(event) => {
                if !say(if flags.json { as_json(&event) } else { as_text(&event) }) {
                    return Ok(());
                }
                last_id = event.id;
            }
            FollowerEvent::Lost {
                cause,
                refusal: Some(StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN),
                ..
            } => {
                return Err(Failure::Fault(format!(
                    "{cause}. If the environment is private, pass its --key"
                )));
            }
            FollowerEvent::Lost { cause, refusal: Some(_), .. } => {
                return Err(Failure::Fault(format!(
                    "{cause}. Check --url; `flagcast check {url}` says more"
                )));
            }
            FollowerEvent::Lost { cause, pause, .. } => {
                eprintln!("{url}: {cause}; trying again in {pause:.1?}")
            }
        }
    }
}

/// From the change's own time, so it includes the difference between two clocks.
fn delay(event: &Event) -> Option<Duration> {
    flagsmith::time_in(&event.data).map(|time| Time::now().since(time))
}

fn as_text(event: &Event) -> String {
    let delay = delay(event).map_or("unknown".into(), |delay| format!("{delay:.1?}"));
    let id = event.id.as_deref().unwrap_or("-");
    printable(&format!(
        "{}  {id}  {}  {}  delay {delay}",
        Time::now().iso(),
        event.name,
        event.data
    ))
}

fn as_json(event: &Event) -> String {
    json!({
        "received_at": Time::now().iso().to_string(),
        "id": event.id,
        "event": event.name,
        "data": serde_json::from_str::<Value>(&event.data).unwrap_or_else(|_| event.data.as_str().into()),
        "delay_ms": delay(event).map(|delay| delay.as_micros() as f64 / 1000.0),
    })
    .to_string()
}
