//! A child process with a log and a folder of its own. It dies with its test.

use std::{
    fs::{self, File},
    net::TcpListener,
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    sync::atomic::{AtomicU32, Ordering},
    time::Duration,
};

use tempfile::NamedTempFile;

use super::{eventually, within};

pub struct Process {
    child: Child,
    log: NamedTempFile,
    reaped: bool,
}

pub fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// A program that `scripts/install-tools` provides.
pub fn tool(name: &str) -> Command {
    let system = std::env::var_os("PATH").unwrap_or_default();
    let folders =
        [repository("target/tools/python/bin")].into_iter().chain(std::env::split_paths(&system));
    let found = folders
        .chain(["/usr/sbin".into()])
        .map(|folder| folder.join(name))
        .find(|path| path.exists());
    Command::new(found.unwrap_or_else(|| panic!("{name} is missing; run scripts/install-tools")))
}

/// Below the ephemeral range, so that no client takes it while its server restarts.
pub fn free_port() -> u16 {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    loop {
        let offset = std::process::id() * 997 + NEXT.fetch_add(1, Ordering::Relaxed);
        let port = 10_000 + (offset % 20_000) as u16;
        if TcpListener::bind(("127.0.0.1", port)).is_ok() {
            return port;
        }
    }
}

pub async fn until_listening(port: u16) {
    let listens = async || tokio::net::TcpStream::connect(("127.0.0.1", port)).await.is_ok();
    eventually("the port is open", listens).await;
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        let log = NamedTempFile::new().unwrap();
        let output = File::options().append(true).open(log.path()).unwrap();
        command.stdin(Stdio::null()).stdout(output.try_clone().unwrap()).stderr(output);
        Self { child: command.process_group(0).spawn().unwrap(), log, reaped: false }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.log.path()).unwrap()).into_owned()
    }

    pub async fn logs(&self, text: &str) {
        eventually(&format!("the log says {text:?}"), async || self.log().contains(text)).await;
    }

    /// Reaches its children too.
    #[expect(unsafe_code, reason = "std sends no signal but SIGKILL")]
    pub fn signal(&self, signal: i32) {
        if !self.reaped {
            // SAFETY: takes no pointers, and the group is that of a child that we have not reaped.
            unsafe { libc::killpg(self.id() as i32, signal) };
        }
    }

    /// Returns once every thread has stopped. SIGCONT thaws it.
    pub async fn freeze(&self) {
        self.signal(libc::SIGSTOP);
        let is_stopped = |thread: fs::DirEntry| {
            fs::read_to_string(thread.path().join("stat"))
                .map_or(true, |stat| stat.contains(") T "))
        };
        let threads = || fs::read_dir(format!("/proc/{}/task", self.id())).unwrap().flatten();
        eventually("the process has stopped", async || threads().all(is_stopped)).await;
    }

    pub fn kill(&mut self) {
        self.signal(libc::SIGKILL);
        self.child.wait().unwrap();
        self.reaped = true;
    }

    pub fn is_running(&mut self) -> bool {
        self.reaped = self.child.try_wait().unwrap().is_some();
        !self.reaped
    }

    pub async fn exit_code(&mut self, limit: Duration) -> Option<i32> {
        within(limit, "the process exits", async || !self.is_running()).await;
        self.child.wait().unwrap().code()
    }

    pub fn open_files(&self) -> usize {
        fs::read_dir(format!("/proc/{}/fd", self.id())).unwrap().count()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            eprintln!(
                "--- process {} ---\n{}",
                self.id(),
                lines[lines.len().saturating_sub(25)..].join("\n")
            );
        }
    }
}
