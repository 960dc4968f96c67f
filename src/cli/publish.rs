//! `flagcast publish`: sends one change, and prints its id.

use super::{
    Failure,
    remote::{Publisher, Target, TlsFlags, TokenFlags},
    say,
};
use crate::{change::Time, client::Client};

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

    #[command(flatten)]
    token: TokenFlags,

    #[command(flatten)]
    tls: TlsFlags,
}

pub async fn run(flags: Flags) -> Result<(), Failure> {
    let client = Client::new(&flags.tls.trust()?);
    let publisher =
        Publisher { client, url: flags.target.url()?, authorization: flags.token.authorization()? };
    let time = flags.updated_at.unwrap_or_else(Time::now);
    say(publisher
        .send(&flags.target.environment, time, flags.urgent)
        .await
        .map_err(Failure::Fault)?);
    Ok(())
}
