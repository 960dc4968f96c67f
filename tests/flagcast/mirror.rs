//! A mirror of a Flagsmith environment, as its SDKs and its operators see it.

mod answers;
mod changes;
mod forwarding;
mod identities;
mod keys;
mod nodes;
mod order;
mod outages;
mod secrets;
mod values;

use bytes::Bytes;
use futures_util::future::join_all;
use http::Request;
use serde_json::Value;

use crate::support::{
    Backend, Flagsmith, Item, Nats, Node, Stream,
    client::{Answer, Client},
    eventually,
    flagsmith::CLIENT_KEY,
    node::Setup,
};

pub use crate::support::flagsmith::IDENTITIES;

pub const FLAGS: &str = "/api/v1/flags/";
const TIME_HEADER: &str = "x-flagsmith-document-updated-at";

/// A Flagsmith, and the nodes that mirror it: one on the embedded store, or three on JetStream.
pub struct Mirrored {
    pub flagsmith: Flagsmith,
    pub nodes: Vec<Node>,
    pub nats: Option<Nats>,
}

impl Mirrored {
    pub async fn start(backend: Backend) -> Self {
        Self::with(backend, Flagsmith::start().await, |node| node).await
    }

    /// Polls five times a second, to keep tests short.
    pub async fn with(
        backend: Backend,
        flagsmith: Flagsmith,
        adjust: impl Fn(Setup) -> Setup,
    ) -> Self {
        let nats = if backend == Backend::Embedded { None } else { Some(Nats::start().await) };
        let setups = match &nats {
            Some(nats) => (0..3).map(|_| Node::on(&nats.url(), backend)).collect(),
            None => vec![Node::embedded()],
        };
        let start =
            |node: Setup| adjust(flagsmith.mirrored_by(node).set("FLAGCAST_POLL", "200ms")).start();
        let nodes = join_all(setups.into_iter().map(start)).await;
        for node in &nodes {
            until_status(node, |it| it["has_copy"] == true && it["without_store"] == false).await;
            until_announced(node).await;
        }
        Self { flagsmith, nodes, nats }
    }

    /// Takes the node that polls out of `nodes`.
    pub async fn take_poller(&mut self) -> Node {
        let mut found = None;
        eventually("exactly one node polls", async || {
            let statuses = join_all(self.nodes.iter().map(|node| status(node))).await;
            let polls = |status: &Value| status["polling"] == true;
            found = statuses.iter().position(polls);
            statuses.iter().filter(|it| polls(it)).count() == 1
        })
        .await;
        self.nodes.remove(found.unwrap())
    }

    pub async fn until_banner(&self, value: &str) {
        for node in &self.nodes {
            until_banner(node, value).await;
        }
    }
}

pub async fn get(node: &Client, path: &str, key: &str) -> Answer {
    node.get_with(path, ("x-environment-key", key)).await
}

pub async fn send(node: &Client, method: &str, path: &str, key: &str, body: &Value) -> Answer {
    let request = Request::builder().method(method).uri(path).header("x-environment-key", key);
    let request = request.header("content-type", "application/json");
    node.send(request.body(Bytes::from(body.to_string())).unwrap()).await
}

/// From a list of flags in the API's shape. Null if there is none of that name.
pub fn value_of(name: &str, flags: &Value) -> Value {
    let flag = flags.as_array().unwrap().iter().find(|flag| flag["feature"]["name"] == name);
    flag.map_or(Value::Null, |flag| flag["feature_state_value"].clone())
}

pub async fn banner(node: &Client) -> Value {
    let answer = get(node, FLAGS, CLIENT_KEY).await;
    assert_eq!(answer.status, 200, "{answer:?}");
    value_of("banner", &answer.json())
}

pub async fn until_banner(node: &Client, value: &str) {
    eventually(&format!("the banner is {value}"), async || banner(node).await == value).await;
}

pub fn time_of(answer: &Answer) -> f64 {
    answer.headers[TIME_HEADER].to_str().unwrap().parse().unwrap()
}

pub async fn status(node: &Client) -> Value {
    node.get("/health/mirrors").await.json()["mirrors"][0].clone()
}

pub async fn until_status(node: &Client, holds: impl Fn(&Value) -> bool) {
    eventually("the mirror is in that state", async || holds(&status(node).await)).await;
}

pub async fn latest_id(node: &Client) -> Value {
    node.get(&format!("/sse/environments/{CLIENT_KEY}/latest")).await.json()["id"].clone()
}

pub async fn until_announced(node: &Client) {
    eventually("the first copy is announced", async || latest_id(node).await.is_string()).await;
}

/// A stream that has had the event of the current copy.
pub async fn following(node: &Client) -> Stream {
    let mut stream = node.subscribe(CLIENT_KEY).await;
    stream.change().await;
    stream
}

/// Acts as Flagsmith's SDKs do: it refetches only after an event that is newer than its last answer.
pub struct Sdk {
    stream: Stream,
    time: f64,
    pub banner: Value,
}

impl Sdk {
    pub async fn start(node: &Client) -> Self {
        let mut sdk =
            Self { stream: node.subscribe(CLIENT_KEY).await, time: 0.0, banner: Value::Null };
        sdk.refetch(node).await;
        sdk
    }

    /// Its refetches go to `api`, which need not be the node of its stream.
    pub async fn until_banner(&mut self, api: &Client, value: &str) {
        let follow = async {
            while self.banner != value {
                match self.stream.listen().await {
                    Item::Event(event) if event.time() > self.time => self.refetch(api).await,
                    item => assert!(!matches!(item, Item::End | Item::Broken), "{item:?}"),
                }
            }
        };
        let outcome = tokio::time::timeout(crate::support::TIMEOUT, follow).await;
        assert!(outcome.is_ok(), "the SDK kept {}, and never got {value}", self.banner);
    }

    async fn refetch(&mut self, api: &Client) {
        let answer = get(api, FLAGS, CLIENT_KEY).await;
        (self.time, self.banner) = (time_of(&answer), value_of("banner", &answer.json()));
    }
}
