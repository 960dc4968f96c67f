//! Logs, on standard error.

use std::{io::IsTerminal, str::FromStr};

use tracing::Level;
use tracing_subscriber::{
    Layer,
    filter::{Targets, filter_fn},
    layer::SubscriberExt,
    util::SubscriberInitExt,
};

use super::log_writer::{FlushGuard, LogWriter};

#[derive(Clone, Copy)]
pub enum LogFormat {
    Text,
    Json,
}

impl Default for LogFormat {
    fn default() -> Self {
        if std::io::stderr().is_terminal() { Self::Text } else { Self::Json }
    }
}

/// What `RUST_LOG` lets through.
pub struct LogFilter(Targets);

impl Default for LogFilter {
    fn default() -> Self {
        Self(Targets::new().with_default(Level::INFO))
    }
}

impl FromStr for LogFilter {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let targets: Targets =
            text.parse().map_err(|_| "expected a level such as info or debug")?;
        // A misspelt level reads as the name of a module, and would silence even errors.
        let level = targets.default_level().unwrap_or(Level::INFO.into());
        Ok(Self(targets.with_default(level)))
    }
}

pub fn start_logging(format: LogFormat, filter: LogFilter) -> FlushGuard {
    let writer = LogWriter::start();
    let guard = FlushGuard(writer.clone());
    let layer =
        tracing_subscriber::fmt::layer().with_writer(move || writer.clone()).with_target(false);
    let layer = match format {
        LogFormat::Text => layer.with_ansi(std::io::stderr().is_terminal()).boxed(),
        LogFormat::Json => layer.json().flatten_event(true).boxed(),
    };
    // Libraries log addresses, subjects and frames, which hold secrets. We report their errors.
    let ours = filter_fn(|line| line.target().starts_with(env!("CARGO_CRATE_NAME")));
    tracing_subscriber::registry().with(layer).with(filter.0).with(ours).init();
    // The default hook writes to standard error itself, and would block with it.
    std::panic::set_hook(Box::new(
        |panic| tracing::error!(%panic, "this is a bug, please report it"),
    ));
    guard
}
