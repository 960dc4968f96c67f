//! A setting that follows its files.
//!
//! It compares contents on a timer. File notifications miss the way in which Kubernetes swaps a
//! volume, and modification times can stand still.

use std::{
    fs::File,
    io::Read,
    path::{Path, PathBuf},
    time::Duration,
};

use tokio::sync::watch;
use tracing::{info, warn};

use crate::{telemetry::METRICS, text};

const CHECK_EVERY: Duration = Duration::from_secs(1);
/// A file that is being written in place can be valid when it is half there, or empty.
const SETTLING: Duration = Duration::from_millis(200);
const MAX_FILE_BYTES: u64 = 1 << 20;

#[derive(Clone)]
pub struct Reloading<T>(watch::Receiver<T>);

impl<T: Clone + Send + Sync + 'static> Reloading<T> {
    pub fn fixed(value: T) -> Self {
        Self(watch::channel(value).1)
    }

    /// Reads the files now, and again whenever they change. A bad change keeps the old value.
    pub fn from_files(
        what: &'static str,
        paths: Vec<PathBuf>,
        parse: fn(&[String]) -> Result<T, String>,
    ) -> Result<Self, String> {
        let read = move || paths.iter().map(|path| read_text(path)).collect::<Result<Vec<_>, _>>();
        let first = read()?;
        let (value, receiver) = watch::channel(parse(&first)?);

        let mut seen = Ok(first);
        // A thread, so that a slow volume holds up no stream.
        std::thread::spawn(move || {
            loop {
                std::thread::sleep(CHECK_EVERY);
                let contents = read();
                if contents == seen {
                    continue;
                }
                std::thread::sleep(SETTLING);
                if contents != read() {
                    continue;
                }
                match contents.clone().and_then(|contents| parse(&contents)) {
                    Ok(new) => {
                        value.send_replace(new);
                        info!("reloaded the {what}");
                    }
                    Err(cause) => {
                        METRICS.reloads_failed.inc();
                        warn!(cause, "keeping the old {what}");
                    }
                }
                seen = contents;
            }
        });
        Ok(Self(receiver))
    }

    pub fn current(&self) -> T {
        self.0.borrow().clone()
    }

    /// Waits for a value that this copy has not returned before; for ever, if it is fixed.
    pub async fn next(&mut self) -> T {
        if self.0.changed().await.is_err() {
            std::future::pending::<()>().await;
        }
        self.0.borrow_and_update().clone()
    }

    /// A part of the value, which follows the whole.
    pub fn part<P: Send + Sync + 'static>(&self, pick: fn(&T) -> P) -> Reloading<P> {
        let (part, receiver) = watch::channel(pick(&self.current()));
        let mut whole = self.clone();
        tokio::spawn(async move { while part.send(pick(&whole.next().await)).is_ok() {} });
        Reloading(receiver)
    }
}

pub fn read_text(path: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(format!("{} is over 1 MiB; is it the right file?", path.display()));
    }
    Ok(text::decode(&bytes).into_owned())
}
