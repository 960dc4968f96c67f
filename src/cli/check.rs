//! `flagcast check`: goes through whatever stands at a URL as a browser would, and says in plain
//! words what is wrong.

mod browser;
mod report;
mod stream;

use std::time::{Duration, Instant};

use report::Report;

use super::{
    output::Failure,
    remote::{Publisher, TlsFlags, TokenFlags},
};
use crate::{
    change::{Details, EnvironmentKey, Time},
    client::{Client, Url},
    config,
};

#[derive(clap::Args)]
pub struct Flags {
    /// Where clients connect
    url: Url,

    /// Where publishers connect, if that is elsewhere
    #[arg(long, value_name = "URL")]
    publish_url: Option<Url>,

    /// Don't wait for two heartbeats; a proxy's timeouts then go unchecked
    #[arg(long)]
    quick: bool,

    /// How long to wait for a heartbeat
    #[arg(long, value_name = "DURATION", default_value = "75s", value_parser = config::period)]
    patience: Duration,

    #[command(flatten)]
    token: TokenFlags,

    #[command(flatten)]
    tls: TlsFlags,
}

pub async fn run(flags: Flags) -> Result<(), Failure> {
    let trust = flags.tls.trust()?;
    let (client, url) = (Client::new(&trust), &flags.url);
    let publisher = Publisher {
        client: client.clone(),
        url: flags.publish_url.clone().unwrap_or_else(|| url.clone()),
        authorization: flags.token.authorization()?,
    };
    let key = EnvironmentKey::new(&format!("flagcast-check-{:016x}", fastrand::u64(..)));
    let key = key.map_err(|cause| Failure::Fault(cause.to_string()))?;
    let mut report = Report::default();

    let opened = stream::open(&client, url, &key).await;
    report.add("stream", opened.as_ref().map(|_| "it opens at once").map_err(String::as_str));
    if let Ok(stream) = &opened {
        let route = url.environment(&key, "stream");
        report.add("CORS", browser::cors(&client, &route, &stream.headers).await);
        browser::http2(&Client::http2_only(&trust), &route, &mut report).await;
    }

    let sent_at = Instant::now();
    let published = publisher.send(&key, Time::now(), true, &Details::default()).await;
    let hint = |cause: &String| match flags.publish_url.is_none() && cause.contains("own address") {
        true => format!("{cause}, with --publish-url"),
        false => cause.clone(),
    };
    report.add(
        "publish",
        published.as_ref().map(|_| "the token is good, and the store took a change").map_err(hint),
    );

    if let Ok(mut stream) = opened {
        let mut is_alive = true;
        if let Ok(id) = &published {
            is_alive = report.add("delivery", stream.awaits_change(id, sent_at).await);
        }
        if is_alive && !flags.quick {
            report.add("timeouts", stream.outlasts_heartbeats(flags.patience).await);
        }
    }
    report.finish()
}
