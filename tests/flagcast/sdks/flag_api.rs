//! A stand-in for the flag API. It also serves the test pages, and hears what they report.

use std::{collections::HashMap, convert::Infallible, sync::Arc};

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::Full;
use hyper::{body::Incoming, server::conn::http1::Builder, service::service_fn};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tempfile::TempDir;
use tokio::net::TcpListener;

use crate::support::{
    process::{Process, repository, tool},
    seconds, within,
};

pub struct FlagApi {
    port: u16,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    answers: HashMap<String, Response<Bytes>>,
    reports: Vec<String>,
}

impl FlagApi {
    pub async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let api = Self { port: listener.local_addr().unwrap().port(), state: Arc::default() };
        let state = Arc::clone(&api.state);
        tokio::spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                let state = Arc::clone(&state);
                let service = service_fn(move |request| {
                    std::future::ready(Ok::<_, Infallible>(
                        state.lock().answer(&request).map(Full::new),
                    ))
                });
                tokio::spawn(Builder::new().serve_connection(TokioIo::new(socket), service));
            }
        });
        api
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    pub fn serve(&self, path: &str, json: serde_json::Value, headers: &[(&str, &str)]) {
        let response = Response::builder().header("content-type", "application/json");
        let response =
            headers.iter().fold(response, |response, (name, value)| response.header(*name, *value));
        self.state
            .lock()
            .answers
            .insert(path.into(), response.body(json.to_string().into()).unwrap());
    }

    /// Opens a file of the repository in headless Chromium.
    pub fn browse(&self, page: &str) -> (Process, TempDir) {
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
        (Process::spawn(chromium.arg(format!("{}/{page}", self.url()))), profile)
    }

    pub async fn until_reported(&self, report: &str) {
        let is_reported = async || self.state.lock().reports.iter().any(|made| made == report);
        within(seconds(60), &format!("the page reports {report}"), is_reported).await;
    }
}

impl State {
    fn answer(&mut self, request: &Request<Incoming>) -> Response<Bytes> {
        let path = request.uri().path();
        if path == "/report" {
            self.reports.extend(request.uri().query().map(String::from));
        }
        self.answers.get(path).cloned().unwrap_or_else(|| {
            let kind = if path.ends_with(".html") { "text/html" } else { "text/javascript" };
            let file = std::fs::read(repository(&path[1..])).unwrap_or_default();
            Response::builder().header("content-type", kind).body(file.into()).unwrap()
        })
    }
}
