//! Reads a setting from its files, and again whenever they change.
//!
//! It compares contents on a timer. File notifications miss the way in which Kubernetes swaps a
//! volume, and modification times can stand still.
//!
//! A file that is written in place is empty at first, and can be valid when it is half there. So a
//! change counts only once nobody has the file open for writing, and it has stayed the same for a
//! moment: for several seconds, if it takes something away.

use std::{
    fs::{self, File},
    io::Read,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    thread::sleep,
    time::{Duration, Instant},
};

use tokio::sync::watch;
use tracing::{info, warn};

use super::{reloading::Reloading, text};

const CHECK_EVERY: Duration = Duration::from_secs(1);
const SETTLING: Duration = Duration::from_millis(200);
/// A script may write a file in several steps, and close it in between.
const SETTLING_AFTER_REMOVAL: Duration = Duration::from_secs(5);
/// A program may keep a file open for good. An empty file is refused however long it stays.
const MAX_WAIT_FOR_WRITER: Duration = Duration::from_mins(1);
const MAX_FILE_BYTES: u64 = 1 << 20;

/// The files of one setting, and how to read them.
pub struct Files<T> {
    /// What the log calls the setting.
    pub what: &'static str,
    pub paths: Vec<PathBuf>,
    pub parse: fn(&[String]) -> Result<T, String>,
    /// Whether the second value lacks something that the first has.
    pub removes: fn(&T, &T) -> bool,
    /// Is called when a change is refused.
    pub on_refusal: fn(),
}

impl<T: Clone + Send + Sync + 'static> Files<T> {
    /// Reads the files now, and again whenever they change. A bad change keeps the old value.
    pub fn follow(self) -> Result<Reloading<T>, String> {
        self.wait_for_writers();
        let (first, inodes) = (self.read()?, self.inodes());
        let (value, reloading) = Reloading::new((self.parse)(&first)?);
        // A pipe, as from `<(render)`, can be read only once.
        if self.paths.iter().all(|path| path.is_file()) {
            // A thread, so that a slow volume holds up no stream.
            std::thread::spawn(move || self.keep_reading(&value, first, inodes));
        }
        Ok(reloading)
    }

    fn keep_reading(&self, value: &watch::Sender<T>, first: Vec<String>, mut inodes: Vec<u64>) {
        let (mut seen, mut was_refused) = (Ok(first), false);
        loop {
            sleep(CHECK_EVERY);
            if self.read() == seen {
                inodes = self.inodes();
                continue;
            }
            self.wait_for_writers();
            let contents = self.read();
            let new = contents.clone().and_then(|contents| self.parse_change(&contents));
            let removes = new.as_ref().is_ok_and(|new| (self.removes)(&value.borrow(), new));
            let was_renamed = self.inodes() != inodes && !was_refused;
            let settling = if removes && !was_renamed { SETTLING_AFTER_REMOVAL } else { SETTLING };
            if contents == seen || !self.stays_the_same(&contents, settling) {
                continue;
            }
            (seen, was_refused, inodes) = (contents, new.is_err(), self.inodes());
            match new {
                Ok(new) => {
                    value.send_replace(new);
                    info!("reloaded the {}", self.what);
                }
                Err(cause) => {
                    (self.on_refusal)();
                    warn!(cause, "keeping the old {}", self.what);
                }
            }
        }
    }

    fn parse_change(&self, contents: &[String]) -> Result<T, String> {
        match contents.iter().any(|text| text.trim().is_empty()) {
            true => Err("the file is empty, as it is while a program writes it".into()),
            false => (self.parse)(contents),
        }
    }

    fn read(&self) -> Result<Vec<String>, String> {
        self.paths.iter().map(|path| read_text(path)).collect()
    }

    fn inodes(&self) -> Vec<u64> {
        self.paths.iter().map(|path| fs::metadata(path).map_or(0, |file| file.ino())).collect()
    }

    fn stays_the_same(&self, contents: &Result<Vec<String>, String>, span: Duration) -> bool {
        (0..span.as_millis() / SETTLING.as_millis()).all(|_| {
            sleep(SETTLING);
            self.read() == *contents
        })
    }

    fn wait_for_writers(&self) {
        let deadline = Instant::now() + MAX_WAIT_FOR_WRITER;
        while self.paths.iter().any(|path| has_writer(path)) && Instant::now() < deadline {
            sleep(SETTLING);
        }
    }
}

/// Linux refuses a read lease on a file that is open for writing. It tells only the file's owner,
/// and root; for others this is false.
#[cfg(target_os = "linux")]
#[expect(unsafe_code, reason = "std has no leases")]
fn has_writer(path: &Path) -> bool {
    use std::{io, os::fd::AsRawFd};
    const F_SETSIG: libc::c_int = 10;
    let Some(file) = path.is_file().then(|| File::open(path).ok()).flatten() else { return false };
    // SAFETY: takes no pointers, and the descriptor is open. Closing it ends the lease.
    let outcome = unsafe {
        // A writer that comes meanwhile would otherwise have us killed with SIGIO.
        libc::fcntl(file.as_raw_fd(), F_SETSIG, libc::SIGURG);
        libc::fcntl(file.as_raw_fd(), libc::F_SETLEASE, libc::F_RDLCK)
    };
    outcome == -1
        && io::Error::last_os_error().kind() == io::ErrorKind::WouldBlock
        && !is_remote(&file)
}

/// NFS and SMB refuse a lease in the same way when nobody writes.
#[cfg(target_os = "linux")]
#[expect(unsafe_code, reason = "std does not tell a file system's type")]
fn is_remote(file: &File) -> bool {
    use std::os::fd::AsRawFd;
    const REMOTE: [u32; 3] = [0x6969, 0xFF53_4D42, 0xFE53_4D42];
    // SAFETY: all zeros is a valid `statfs`, and the call only fills it in.
    let system = unsafe {
        let mut system: libc::statfs = std::mem::zeroed();
        libc::fstatfs(file.as_raw_fd(), &raw mut system);
        system
    };
    REMOTE.contains(&(system.f_type as u32))
}

#[cfg(not(target_os = "linux"))]
fn has_writer(_: &Path) -> bool {
    false
}

pub fn read_text(path: &Path) -> Result<String, String> {
    Ok(text::decode(&read_bytes(path)?).into_owned())
}

pub fn read_bytes(path: &Path) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(format!("{} is over 1 MiB; is it the right file?", path.display()));
    }
    Ok(bytes)
}
