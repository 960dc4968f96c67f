//! A setting that follows its files.
//!
//! It compares contents on a timer. File notifications miss the way in which Kubernetes swaps a
//! volume, and modification times can stand still.

use std::{
    fs::File,
    io::Read,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use parking_lot::RwLock;
use tracing::{info, warn};

use crate::{telemetry::METRICS, text};

const CHECK_EVERY: Duration = Duration::from_secs(1);
const MAX_FILE_BYTES: u64 = 1 << 20;

pub struct Reloading<T>(Arc<RwLock<T>>);

impl<T: Clone + Send + Sync + 'static> Reloading<T> {
    pub fn fixed(value: T) -> Self {
        Self(Arc::new(RwLock::new(value)))
    }

    /// Reads the files now, and again whenever they change. A bad change keeps the old value.
    pub fn from_files(
        what: &'static str,
        paths: Vec<PathBuf>,
        parse: fn(&[String]) -> Result<T, String>,
    ) -> Result<Self, String> {
        let read = move || paths.iter().map(|path| read_text(path)).collect::<Result<Vec<_>, _>>();
        let first = read()?;
        let setting = Self::fixed(parse(&first)?);

        let value = Arc::clone(&setting.0);
        let mut seen = Ok(first);
        // A thread, so that a slow volume holds up no stream.
        std::thread::spawn(move || {
            loop {
                std::thread::sleep(CHECK_EVERY);
                let contents = read();
                if contents == seen {
                    continue;
                }
                match contents.clone().and_then(|contents| parse(&contents)) {
                    Ok(new) => {
                        *value.write() = new;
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
        Ok(setting)
    }

    pub fn current(&self) -> T {
        self.0.read().clone()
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
