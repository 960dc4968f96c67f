//! Logged-in clients of a Flagsmith that stores their traits, with `identities` at its default.

mod answers;
mod guesses;
mod hidden;
mod nodes;
mod writes;

use std::ops::{Deref, DerefMut};

use serde_json::{Value, json};
use tokio::sync::{mpsc, watch};

use crate::{
    mirror::{IDENTITIES, Mirrored, get, send, value_of},
    support::{
        Backend, Flagsmith, Node,
        client::{Answer, Client},
        documents::{feature, push, segment},
        eventually,
        flagsmith::{CLIENT_KEY, Outage, StoredIdentities, UpdatedAt},
        node::Setup,
        process::{Process, repository, tool},
        within,
    },
};

/// `banner` is `old`, or `for pro` on that plan. `kill_switch` is the same for everyone.
pub struct Shop {
    mirrored: Mirrored,
    pub stored: StoredIdentities,
}

impl Shop {
    pub async fn start(backend: Backend) -> Self {
        Self::with(backend, |_| {}, |node| node).await
    }

    pub async fn with(
        backend: Backend,
        edit: impl FnOnce(&mut Value),
        adjust: impl Fn(Setup) -> Setup,
    ) -> Self {
        let flagsmith = Flagsmith::start().await;
        flagsmith.edit(UpdatedAt::Moves, |it| {
            push(&mut it["feature_states"], feature("kill_switch", true, json!("off")));
            push(
                &mut it["project"]["segments"],
                segment("pro", &[feature("banner", true, json!("for pro"))]),
            );
            edit(it);
        });
        let stored = flagsmith.store_identities();
        Self { mirrored: Mirrored::with(backend, flagsmith, adjust).await, stored }
    }

    pub fn switch(&self, value: &str) {
        self.flagsmith.edit(UpdatedAt::Moves, |it| {
            it["feature_states"][1]["feature_state_value"] = value.into()
        });
    }

    pub fn stop_flagsmith(&self) {
        self.flagsmith.fail(Outage::status(502, "<html>"));
    }

    /// The first node that is replaced is the oldest. The next stops only when the new one is ready.
    pub async fn replace_each_node(&mut self) {
        for node in &mut self.nodes {
            node.process.signal(libc::SIGTERM);
            assert_eq!(node.process.exit_code(crate::support::TIMEOUT).await, Some(0));
            let address = format!("127.0.0.1:{}", node.port);
            *node = node.setup.clone().set("LISTEN_ADDR", address).launch().await;
            node.until_status("/health/readiness/", 200).await;
        }
    }
}

impl Deref for Shop {
    type Target = Mirrored;

    fn deref(&self) -> &Mirrored {
        &self.mirrored
    }
}

impl DerefMut for Shop {
    fn deref_mut(&mut self) -> &mut Mirrored {
        &mut self.mirrored
    }
}

/// Requests that Flagsmith has received, and does not work on yet.
pub struct Held {
    release: watch::Sender<bool>,
    arrivals: mpsc::UnboundedReceiver<()>,
}

impl Held {
    /// In their query or their body.
    pub fn requests_with(shop: &Shop, text: &'static str) -> Self {
        let ((release, released), (arrived, arrivals)) =
            (watch::channel(false), mpsc::unbounded_channel());
        shop.flagsmith.delay(move |request| {
            let given = request.uri.query().unwrap_or(str::from_utf8(&request.body).unwrap());
            let (is_held, mut released) = (given.contains(text), released.clone());
            is_held.then(|| arrived.send(()));
            async move { drop(released.wait_for(|released| *released || !is_held).await) }
        });
        Self { release, arrivals }
    }

    pub async fn until_one(&mut self) {
        tokio::time::timeout(crate::support::TIMEOUT, self.arrivals.recv()).await.unwrap();
    }

    pub fn release(&self) {
        self.release.send_replace(true);
    }
}

/// As a page that has just loaded, and knows no trait.
pub async fn look_up(node: &Client, identifier: &str) -> Answer {
    get(node, &format!("{IDENTITIES}?identifier={identifier}"), CLIENT_KEY).await
}

pub fn with_plan(identifier: &str, plan: impl Into<Value>) -> Value {
    json!({ "identifier": identifier, "traits": [{ "trait_key": "plan", "trait_value": plan.into() }] })
}

pub async fn post(node: &Client, body: &Value) -> Answer {
    send(node, "POST", IDENTITIES, CLIENT_KEY, body).await
}

/// The banner, and where the traits came from.
#[track_caller]
pub fn outcome(answer: &Answer) -> String {
    assert_eq!(answer.status, 200, "{answer:?}");
    let source = answer.headers.get("flagcast-traits").map_or("", |it| it.to_str().unwrap());
    format!("{}, {source}", value_of("banner", &answer.json()["flags"]).as_str().unwrap())
}

pub async fn until_remembered(nodes: &[Node], count: usize) {
    for node in nodes {
        node.until_metric("identities_remembered", count).await;
    }
}

/// Pages with Flagsmith's published JavaScript SDK, behind a load balancer.
pub struct Crowd {
    process: Process,
    count: usize,
}

impl Crowd {
    /// Each has the stored plan `pro`.
    pub fn log_in(shop: &Shop, count: usize) -> Self {
        (0..count).for_each(|number| shop.stored.set(&format!("user-{number}"), "plan", "pro"));
        let mut command = tool("node");
        command
            .arg(repository("tests/sdk/flagsmith_crowd.mjs"))
            .args([CLIENT_KEY, &count.to_string()]);
        Self {
            process: Process::spawn(command.args(shop.nodes.iter().map(|node| node.url()))),
            count,
        }
    }

    pub async fn until_all_hold(&self, banner: &str, kill_switch: &str) {
        let tally = json!({ format!("banner={banner}, kill_switch={kill_switch}"): self.count })
            .to_string();
        let holds =
            async || self.process.log().lines().rfind(|it| it.starts_with('{')) == Some(&tally);
        within(crate::support::seconds(60), &format!("the crowd holds {tally}"), holds).await;
    }
}

pub async fn until_switch(node: &Client, value: &str) {
    eventually(&format!("the kill switch is {value}"), async || {
        value_of("kill_switch", &get(node, crate::mirror::FLAGS, CLIENT_KEY).await.json()) == value
    })
    .await;
}
