//! Headless Chromium, which can reach only loopback.

use tempfile::TempDir;

use super::process::{Process, tool};

pub fn browse(url: &str) -> (Process, TempDir) {
    let profile = TempDir::new().unwrap();
    let mut chromium = tool("chromium");
    chromium.args([
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-sync",
    ]);
    chromium.args([
        "--disable-background-networking",
        "--disable-component-update",
        "--enable-logging=stderr",
    ]);
    chromium.arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1");
    chromium.arg(format!("--user-data-dir={}", profile.path().display()));
    // Chromium's sandbox refuses to run as root.
    if std::os::unix::fs::MetadataExt::uid(&profile.path().metadata().unwrap()) == 0 {
        chromium.arg("--no-sandbox");
    }
    (Process::spawn(chromium.arg(url)), profile)
}
