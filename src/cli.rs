//! The command line, one file per command.

mod check;
mod output;
mod publish;
mod remote;
mod serve;
mod validate;
mod watch;

use std::process::ExitCode;

use clap::CommandFactory;
use output::{Failure, say};

use crate::config::ServeFlags;

#[derive(clap::Parser)]
#[command(version, about, max_term_width = 100)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Run a node: take changes from publishers, and stream them to clients
    Serve(Box<ServeFlags>),
    /// Check the settings and the config file as `serve` would, and connect to nothing
    Validate(Box<ServeFlags>),
    /// Announce that an environment's flags changed
    Publish(publish::Flags),
    /// Print an environment's events as they come
    Watch(watch::Flags),
    /// Try a URL as a client would, through its proxies, and say what is wrong
    Check(check::Flags),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
}

impl Cli {
    pub fn run(self) -> ExitCode {
        let outcome = match self.command {
            Command::Serve(flags) => return serve::run(&flags),
            Command::Validate(flags) => return validate::run(&flags),
            Command::Publish(flags) => block_on(publish::run(flags)),
            Command::Watch(flags) => block_on(watch::run(flags)),
            Command::Check(flags) => block_on(check::run(flags)),
            Command::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Self::command(), "flagcast", &mut script);
                say(String::from_utf8_lossy(&script).trim_end());
                Ok(())
            }
        };
        let (code, text) = match outcome {
            Ok(()) => return ExitCode::SUCCESS,
            Err(Failure::Fault(text)) => (1, text),
            Err(Failure::Usage(text)) => (2, text),
        };
        eprintln!("flagcast: {text}");
        ExitCode::from(code)
    }
}

fn block_on(command: impl Future<Output = Result<(), Failure>>) -> Result<(), Failure> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    runtime.map_err(|error| Failure::Fault(format!("cannot start: {error}")))?.block_on(command)
}
