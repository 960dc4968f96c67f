//! A mirror of open-source Unleash, as its SDKs and its operators see it.

mod features;
mod sdks;
mod streams;

use std::collections::BTreeMap;

use bytes::Bytes;
use futures_util::future::join_all;
use http::Request;
use serde_json::Value;

use crate::support::{
    Backend, Item, Nats, Node, Stream, Transport,
    client::{Answer, Client},
    node::Setup,
    unleash::{FEATURES, STREAMING, Unleash},
};

/// An Unleash, and the nodes that mirror it: one on the embedded store, or two on JetStream.
pub struct Mirrored {
    pub unleash: Unleash,
    pub nodes: Vec<Node>,
    pub nats: Option<Nats>,
}

impl Mirrored {
    pub async fn start(backend: Backend, adjust: impl Fn(Setup) -> Setup) -> Self {
        let nats = if backend == Backend::Embedded { None } else { Some(Nats::start().await) };
        let setups = match &nats {
            Some(nats) => vec![Node::on(&nats.url(), backend), Node::on(&nats.url(), backend)],
            None => vec![Node::embedded()],
        };
        let unleash = Unleash::start().await;
        let nodes =
            join_all(setups.into_iter().map(|it| adjust(unleash.mirrored_by(it)).start())).await;
        Self { unleash, nodes, nats }
    }
}

pub async fn get_features(
    node: &Client,
    token: &str,
    query: &str,
    headers: &[(&str, &str)],
) -> Answer {
    let request = Request::get(format!("{FEATURES}{query}")).header("authorization", token);
    let request =
        headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
    node.send(request.body(Bytes::new()).unwrap()).await
}

/// Keeps its features as a streaming SDK does.
pub struct Sdk {
    pub stream: Stream,
    pub features: BTreeMap<String, Value>,
}

impl Sdk {
    pub async fn connect(node: &Client, transport: Transport, token: &str) -> Self {
        let stream = node.open(transport, STREAMING, &[("authorization", token)]).await;
        assert_eq!(stream.status, 200);
        Self { stream, features: BTreeMap::new() }
    }

    pub async fn hydrated(node: &Client, token: &str) -> Self {
        let mut sdk = Self::connect(node, Transport::Http11, token).await;
        assert_eq!(sdk.next().await, ["hydration"]);
        sdk
    }

    /// Takes in the next message, and returns the types of its events.
    pub async fn next(&mut self) -> Vec<String> {
        let message = loop {
            match self.stream.item().await {
                Item::Event(event) => break event.json(),
                item => assert!(!matches!(item, Item::End | Item::Broken), "{item:?}"),
            }
        };
        let named =
            |feature: &Value| (feature["name"].as_str().unwrap().to_owned(), feature.clone());
        let apply = |event: &Value| {
            match event["type"].as_str().unwrap() {
                "hydration" => {
                    self.features =
                        event["features"].as_array().unwrap().iter().map(named).collect()
                }
                "feature-updated" => self.features.extend([named(&event["feature"])]),
                "feature-removed" => {
                    drop(self.features.remove(event["featureName"].as_str().unwrap()))
                }
                _ => {}
            }
            event["type"].as_str().unwrap().to_owned()
        };
        message["events"].as_array().unwrap().iter().map(apply).collect()
    }

    pub async fn until_dark_mode(&mut self, enabled: bool) {
        while self.features.get("dark-mode").is_none_or(|it| it["enabled"] != enabled) {
            self.next().await;
        }
    }
}
