//! Real nginx and HAProxy.

use std::{fs, ops::Deref, os::unix::fs::PermissionsExt};

use tempfile::TempDir;

use super::{
    client::Client,
    process::{Process, free_port, tool, until_listening},
};

pub struct Proxy {
    client: Client,
    #[allow(dead_code, reason = "the benchmarks measure it")]
    pub process: Process,
    _dir: TempDir,
}

impl Proxy {
    /// `http` is what stands inside that block, for the port that it is given.
    pub async fn nginx(http: impl FnOnce(u16) -> String) -> Self {
        Self::nginx_with("worker_processes 1; events {}", http).await
    }

    pub async fn nginx_with(main: &str, http: impl FnOnce(u16) -> String) -> Self {
        let paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path {kind};"));
        let config = |port| {
            format!(
                "{main} daemon off; pid pid; http {{ access_log off; {} {} }}",
                paths.concat(),
                http(port)
            )
        };
        Self::start("nginx", &["-p", ".", "-e", "stderr", "-c"], config).await
    }

    pub async fn haproxy(config: impl FnOnce(u16) -> String) -> Self {
        Self::start("haproxy", &["-db", "-f"], config).await
    }

    async fn start(program: &str, flags: &[&str], config: impl FnOnce(u16) -> String) -> Self {
        let (port, dir) = (free_port(), TempDir::new().unwrap());
        fs::set_permissions(dir.path(), fs::Permissions::from_mode(0o755)).unwrap();
        fs::write(dir.path().join("proxy.conf"), config(port)).unwrap();
        let process =
            Process::spawn(tool(program).args(flags).arg("proxy.conf").current_dir(dir.path()));
        until_listening(port).await;
        Self { client: Client::plain(port), process, _dir: dir }
    }
}

impl Deref for Proxy {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}
