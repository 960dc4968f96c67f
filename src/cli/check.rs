//! `flagcast check`: goes through whatever stands at a URL as a browser would, and says in plain
//! words what is wrong.

mod browser;
mod mirrors;
mod report;
mod routes;
mod stream;
mod websocket;

use std::time::{Duration, Instant};

use http::Method;
use report::Report;
use routes::Endpoint;

use super::{
    output::Failure,
    remote::{ClientKeyFlag, NAME_FLAG, Publisher, TIMEOUT, TlsFlags, TokenFlags, server_name},
};
use crate::{
    change::{Details, EnvironmentKey, Time},
    config,
    outbound::{Client, Trust, Url},
};

const PUBLISH_NAME_FLAG: &str = "--publish-tls-server-name";

#[derive(clap::Args)]
pub struct Flags {
    /// Where clients connect
    url: Url,

    /// A node's own address, if a proxy at the URL hides queue-change and /health/mirrors
    #[arg(long, value_name = "URL")]
    publish_url: Option<Url>,

    /// Expect this name in the certificate at --publish-url [default: its own, or else the URL's]
    #[arg(long, value_name = "NAME", requires = "publish_url")]
    publish_tls_server_name: Option<String>,

    #[command(flatten)]
    key: ClientKeyFlag,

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
    let public = Endpoint { client: client.clone(), url };
    let node = node_endpoint(&flags, &trust).await?;
    let client_key = flags.key.header_value()?;
    let authorization = flags.token.is_given().then(|| flags.token.authorization()).transpose()?;
    let key = EnvironmentKey::new(&format!("flagcast-check-{:016x}", fastrand::u64(..)));
    let key = key.map_err(|cause| Failure::Fault(cause.to_string()))?;
    let mut report = Report::default();

    let opened = stream::open(&client, url, &key).await;
    report.add("stream", opened.as_ref().map(|_| "it opens at once").map_err(String::as_str));
    if let Ok(stream) = &opened {
        let route = url.environment(&key, "stream");
        report.add("CORS", browser::cors(&client, &route, &stream.headers).await);
        browser::http2(&Client::http2_only(&trust), &route, &mut report).await;
        match client_key {
            Some(key) => drop(report.add("WebSocket", websocket::check(&public, key).await)),
            None => report.note("WebSocket", "not tried; give a client key with --key"),
        }
        routes::check_exposure(&public, &key, &report).await;
        routes::check_mirrors(&public, &node, &mut report).await;
    }

    let mirrors = mirrors::check(&node.client, node.url, &mut report).await;

    let sent_at = Instant::now();
    let mut published = None;
    if let Some(authorization) = authorization {
        let name_flag = if flags.publish_url.is_some() { PUBLISH_NAME_FLAG } else { NAME_FLAG };
        let publisher =
            Publisher { client: node.client, url: node.url.clone(), authorization, name_flag };
        let sent = publisher.send(&key, Time::now(), true, &Details::default()).await;
        let hint =
            |cause: &String| match flags.publish_url.is_none() && cause.contains("own address") {
                true => format!("{cause}, with --publish-url"),
                false => cause.clone(),
            };
        let finding = sent.as_ref().map(|_| "the token is good, and the store took a change");
        report.add("publish", finding.map_err(hint));
        published = sent.ok();
    } else if mirrors == Some(0) {
        return Err(Failure::Usage(
            "set SSE_AUTHENTICATION_TOKEN to the token that the nodes have".into(),
        ));
    } else {
        report.note(
            "publish",
            "skipped, since SSE_AUTHENTICATION_TOKEN is not set; a mirror needs none",
        );
        if mirrors.is_none() {
            report.note("mirror", "not checked; give a node's own address with --publish-url");
        }
    }

    if let Ok(mut stream) = opened {
        let mut is_alive = true;
        if let Some(id) = &published {
            is_alive = report.add("delivery", stream.awaits_change(id, sent_at).await);
        }
        if is_alive && !flags.quick {
            report.add("timeouts", stream.outlasts_heartbeats(flags.patience).await);
        }
    }
    report.finish()
}

/// Through a port-forward a node is `localhost`, and its certificate often has the public name.
async fn node_endpoint<'a>(flags: &'a Flags, trust: &Trust) -> Result<Endpoint<'a>, Failure> {
    let url = flags.publish_url.as_ref().unwrap_or(&flags.url);
    let expecting = |name| {
        let mut trust = trust.clone();
        trust.server_name = name;
        Endpoint { client: Client::new(&trust), url }
    };
    if let Some(name) = server_name(PUBLISH_NAME_FLAG, &flags.publish_tls_server_name)? {
        return Ok(expecting(Some(name)));
    }
    if flags.publish_url.is_some() && url.is_https() {
        let public_name = flags.url.host_name().to_owned().try_into().ok();
        for node in [trust.server_name.clone(), None, public_name].map(expecting) {
            let probe = node.route("/livez").request(Method::GET, "");
            if node.client.open_as_is(probe, TIMEOUT).await.is_ok() {
                return Ok(node);
            }
        }
    }
    Ok(expecting(trust.server_name.clone()))
}
