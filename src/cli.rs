//! The command line, one file per command.

mod serve;

use std::process::ExitCode;

use crate::settings::ServeFlags;

#[derive(clap::Parser)]
#[command(version, about, max_term_width = 100)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Run a node: take changes from publishers, and stream them to clients
    Serve(ServeFlags),
}

impl Cli {
    pub fn run(self) -> ExitCode {
        match self.command {
            Command::Serve(flags) => serve::run(&flags),
        }
    }
}
