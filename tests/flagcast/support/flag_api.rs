//! A stand-in for the flag API, or for a webhook's receiver. It also serves the test pages, and
//! hears what they report.

use std::{collections::HashMap, sync::Arc, time::Instant};

use bytes::Bytes;
use futures_util::{FutureExt, future::BoxFuture};
use http::{HeaderMap, Method, Request, Response, Uri};
use http_body_util::{BodyExt, Full};
use hyper::{body::Incoming, server::conn::http1::Builder, service::service_fn};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use serde_json::Value;
use tokio::net::TcpListener;

use super::{process::repository, seconds, within};

pub const DOCUMENT: &str = "/api/v1/environment-document/";
pub const EVALUATE: &str = "/ofrep/v1/evaluate/flags";

pub struct FlagApi {
    pub port: u16,
    state: Arc<Mutex<State>>,
}

/// `None` never answers.
type Handler = Box<dyn FnMut(&Received) -> Option<Response<Bytes>> + Send>;

type Delay = Box<dyn FnMut(&Received) -> BoxFuture<'static, ()> + Send>;

#[derive(Default)]
struct State {
    delay: Option<Delay>,
    handlers: HashMap<String, Handler>,
    seen: Vec<Received>,
}

#[derive(Clone, Debug)]
pub struct Received {
    pub method: Method,
    pub uri: Uri,
    pub headers: HeaderMap,
    pub body: Bytes,
    pub at: Instant,
}

impl Received {
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap()
    }
}

pub fn answer(status: u16, json: &Value, headers: &[(&str, &str)]) -> Response<Bytes> {
    let response = Response::builder().status(status).header("content-type", "application/json");
    let response =
        headers.iter().fold(response, |response, (name, value)| response.header(*name, *value));
    response.body(json.to_string().into()).unwrap()
}

impl FlagApi {
    pub async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let api = Self { port: listener.local_addr().unwrap().port(), state: Arc::default() };
        let state = Arc::clone(&api.state);
        tokio::spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                let state = Arc::clone(&state);
                let service = service_fn(move |request| handle(Arc::clone(&state), request));
                socket.set_nodelay(true).ok();
                tokio::spawn(Builder::new().serve_connection(TokioIo::new(socket), service));
            }
        });
        api
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    /// The config file's line for an evaluator that asks here.
    pub fn evaluator(&self, kind: &str) -> String {
        format!("evaluator = {{ kind = '{kind}', url = '{}', key = 'ser.s3cret' }}", self.url())
    }

    pub fn on(
        &self,
        path: &str,
        handler: impl FnMut(&Received) -> Option<Response<Bytes>> + Send + 'static,
    ) {
        self.state.lock().handlers.insert(path.into(), Box::new(handler));
    }

    /// Each request is handled, and counts as received, only once its future has resolved.
    pub fn delay<F: Future<Output = ()> + Send + 'static>(
        &self,
        mut delay: impl FnMut(&Received) -> F + Send + 'static,
    ) {
        self.state.lock().delay = Some(Box::new(move |request| delay(request).boxed()));
    }

    pub fn serve(&self, path: &str, json: Value, headers: &[(&str, &str)]) {
        let response = answer(200, &json, headers);
        self.on(path, move |_| Some(response.clone()));
    }

    pub fn refuse(&self, path: &str, status: u16) {
        self.on(path, move |_| Some(answer(status, &Value::Null, &[])));
    }

    pub fn requests(&self, path: &str) -> Vec<Received> {
        self.state.lock().seen.iter().filter(|seen| seen.uri.path() == path).cloned().collect()
    }

    pub async fn until_requests(&self, path: &str, count: usize) -> Vec<Received> {
        let what = format!("{path} has had {count} requests");
        within(seconds(40), &what, async || self.requests(path).len() >= count).await;
        self.requests(path)
    }

    pub async fn until_reported(&self, report: &str) {
        let is_reported =
            async || self.requests("/report").iter().any(|seen| seen.uri.query() == Some(report));
        within(seconds(60), &format!("the page reports {report}"), is_reported).await;
    }
}

async fn handle(
    state: Arc<Mutex<State>>,
    request: Request<Incoming>,
) -> hyper::Result<Response<Full<Bytes>>> {
    let (head, body) = request.into_parts();
    let body = body.collect().await?.to_bytes();
    let received = Received {
        method: head.method,
        uri: head.uri,
        headers: head.headers,
        body,
        at: Instant::now(),
    };
    let delay = state.lock().delay.as_mut().map(|delay| delay(&received));
    if let Some(delay) = delay {
        delay.await;
    }
    let response = state.lock().answer(received);
    let Some(response) = response else { return std::future::pending().await };
    Ok(response.map(Full::new))
}

impl State {
    fn answer(&mut self, seen: Received) -> Option<Response<Bytes>> {
        self.seen.push(seen.clone());
        let path = seen.uri.path();
        if let Some(handler) = self.handlers.get_mut(path) {
            return handler(&seen);
        }
        let kind = if path.ends_with(".html") { "text/html" } else { "text/javascript" };
        let file = std::fs::read(repository(&path[1..])).unwrap_or_default();
        Response::builder().header("content-type", kind).body(file.into()).ok()
    }
}
