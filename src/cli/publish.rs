//! `flagcast publish`: sends one change, and prints its id.

mod wait;

use std::time::Duration;

use super::{
    output::{Failure, say},
    remote::{NAME_FLAG, Publisher, Target, TlsFlags, TokenFlags},
};
use crate::{
    change::{Details, Time},
    config,
    outbound::Client,
};

#[derive(clap::Args)]
pub struct Flags {
    #[command(flatten)]
    target: Target,

    /// When the flags changed, as ISO 8601 or Unix time [default: now]
    #[arg(long, value_name = "TIME")]
    updated_at: Option<Time>,

    /// Deliver at once, whatever FLAGCAST_SPREAD says
    #[arg(long)]
    urgent: bool,

    /// The flag that changed [default: any may have]
    #[arg(long, value_name = "KEY")]
    flag_key: Option<String>,

    /// What happened to it [default: upsert]
    #[arg(long)]
    action: Option<String>,

    /// Wait until no client is waiting for the change, and print how many it reached
    #[arg(long)]
    wait: bool,

    /// Fail if that takes longer
    #[arg(long, value_name = "DURATION", default_value = "60s", value_parser = config::period)]
    #[arg(requires = "wait")]
    timeout: Duration,

    #[command(flatten)]
    token: TokenFlags,

    #[command(flatten)]
    tls: TlsFlags,
}

pub async fn run(flags: Flags) -> Result<(), Failure> {
    let client = Client::new(&flags.tls.trust()?);
    let publisher = Publisher {
        client,
        url: flags.target.url()?,
        authorization: flags.token.authorization()?,
        name_flag: NAME_FLAG,
    };
    let time = flags.updated_at.unwrap_or_else(Time::now);
    let details = Details { flag_key: flags.flag_key, action: flags.action, ..Details::default() };
    let sent = publisher.send(&flags.target.environment, time, flags.urgent, &details).await;
    let id = sent.map_err(Failure::Fault)?;
    say(&id);
    if flags.wait {
        let reach = wait::until_reached(&publisher, &flags.target.environment, &id, flags.timeout);
        say(reach.await.map_err(Failure::Fault)?);
    }
    Ok(())
}
