//! A real PostgreSQL.

use std::{
    fs,
    os::unix::{
        fs::{MetadataExt, PermissionsExt, chown},
        process::CommandExt,
    },
    process::Command,
};

use tempfile::TempDir;
use tokio_postgres::NoTls;

use super::{
    TIMEOUT,
    certificates::Certificates,
    process::{Process, free_port, tool},
};

/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65534;

pub struct Postgres {
    pub port: u16,
    process: Option<Process>,
    pub certificates: Certificates,
    dir: TempDir,
    user: Option<u32>,
}

impl Postgres {
    /// It offers TLS, and does not insist on it.
    pub async fn start() -> Self {
        let (dir, certificates) = (TempDir::new().unwrap(), Certificates::new());
        let user = (dir.path().metadata().unwrap().uid() == 0).then_some(NOBODY);
        chown(dir.path(), user, user).unwrap();
        let mut postgres = Self { port: free_port(), process: None, certificates, dir, user };
        let mut initdb = postgres.program("initdb");
        initdb.args([
            "--no-sync",
            "--auth=trust",
            "--username=app",
            "--no-locale",
            "--encoding=UTF8",
            "data",
        ]);
        assert_eq!(Process::spawn(&mut initdb).exit_code(3 * TIMEOUT).await, Some(0));
        postgres.resume().await;
        postgres
    }

    pub fn url(&self) -> String {
        format!("postgres://app:db-s3cret@127.0.0.1:{}/postgres", self.port)
    }

    /// Starts it anew with the files that `certificates` has now, and these lines of `pg_hba.conf`.
    pub async fn restart_with(&mut self, rules: &str) {
        self.stop().await;
        let rules = format!("host all app 127.0.0.1/32 trust\n{rules}");
        fs::write(self.dir.path().join("data/pg_hba.conf"), rules).unwrap();
        self.resume().await;
    }

    pub fn socket_folder(&self) -> &std::path::Path {
        self.dir.path()
    }

    pub async fn resume(&mut self) {
        for name in ["ca.pem", "cert.pem", "key.pem"] {
            let copy = self.dir.path().join(name);
            fs::copy(self.certificates.path(name), &copy).unwrap();
            fs::set_permissions(&copy, fs::Permissions::from_mode(0o600)).unwrap();
            chown(copy, self.user, self.user).unwrap();
        }
        let mut command = self.program("postgres");
        command.args([
            "-D",
            "data",
            "-F",
            "-l",
            "-h",
            "127.0.0.1",
            "-k",
            self.dir.path().to_str().unwrap(),
            "-p",
            &self.port.to_string(),
        ]);
        command.args([
            "--ssl_cert_file=../cert.pem",
            "--ssl_key_file=../key.pem",
            "--ssl_ca_file=../ca.pem",
        ]);
        self.process.insert(Process::spawn(&mut command)).logs("ready to accept connections").await;
    }

    pub async fn stop(&mut self) {
        let mut process = self.process.take().unwrap();
        process.signal(libc::SIGINT);
        process.exit_code(TIMEOUT).await;
    }

    /// Returns how many rows the last statement touched.
    pub async fn run(&self, statements: &str) -> u64 {
        let (client, connection) = tokio_postgres::connect(&self.url(), NoTls).await.unwrap();
        tokio::spawn(connection);
        match client.simple_query(statements).await.unwrap().pop() {
            Some(tokio_postgres::SimpleQueryMessage::CommandComplete(rows)) => rows,
            _ => 0,
        }
    }

    /// Debian keeps them out of the path.
    pub fn program(&self, name: &str) -> Command {
        let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
        let found = versions
            .map(|version| version.path().join("bin").join(name))
            .find(|path| path.exists());
        let mut command = found.map_or_else(|| tool(name), Command::new);
        if let Some(user) = self.user {
            command.uid(user).gid(user);
        }
        command.current_dir(self.dir.path());
        command
    }
}

impl Drop for Postgres {
    /// Its children are in groups of their own, and this has it take them along.
    fn drop(&mut self) {
        if let Some(process) = &mut self.process {
            process.signal(libc::SIGQUIT);
            let deadline = std::time::Instant::now() + TIMEOUT;
            while process.is_running() && std::time::Instant::now() < deadline {
                std::thread::sleep(std::time::Duration::from_millis(5));
            }
        }
    }
}
