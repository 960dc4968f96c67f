//! Flagsmith is down, slow, or answers nonsense.

use futures_util::future::join_all;
use serde_json::{Value, json};

use super::{FLAGS, Mirrored, Sdk, banner, get, latest_id, status, until_banner, until_status};
use crate::support::{
    Backend, Flagsmith, Node, Socket,
    documents::{identity, push},
    eventually,
    flag_api::{DOCUMENT, answer},
    flagsmith::{CLIENT_KEY, Outage, SERVER_KEY, UpdatedAt},
    seconds, within,
};

const OVER_QUOTA: &str = r#"{"detail": "Organisation is disabled from serving flags."}"#;

on_each!(one_node: Embedded, three_nodes: PerClient; [
    a_node_that_starts_during_an_outage_serves_the_stored_copy,
    a_server_key_that_flagsmith_refuses_is_refused,
]);

async fn metric(node: &Node, name: &str, labels: &str) -> f64 {
    let id = status(node).await["mirror"].clone();
    node.metric(&format!("mirror_{name}{{{labels}mirror={id}}}")).await
}

#[tokio::test]
async fn the_last_good_copy_is_served_and_its_age_and_the_cause_are_shown() {
    let whole = Flagsmith::start().await.document();
    let without = |field| {
        let mut document = whole.clone();
        document.as_object_mut().unwrap().remove(field);
        Outage::status(200, &document.to_string())
    };
    let mut of_another = whole.clone();
    (of_another["id"], of_another["api_key"]) = (2.into(), "another".into());
    let endless = answer(200, &whole, &[("link", &format!("<{DOCUMENT}>; rel=\"next\""))]);
    let outages = [
        (Outage::Hangs, "unreachable"),
        (Outage::status(502, "<html>Bad Gateway</html>"), "error_status"),
        (Outage::status(403, "<html>Blocked</html>"), "error_status"),
        (Outage::status(403, OVER_QUOTA), "error_status"),
        (Outage::status(304, ""), "error_status"),
        (Outage::LacksLaterPages, "error_status"),
        (Outage::status(200, "<html>Sign in</html>"), "nonsense"),
        (Outage::status(200, "{}"), "nonsense"),
        (Outage::status(200, "[]"), "nonsense"),
        (Outage::status(200, ""), "nonsense"),
        (Outage::status(200, &whole.to_string()[..100]), "nonsense"),
        (without("feature_states"), "nonsense"),
        (without("project"), "nonsense"),
        (Outage::Serves(of_another), "nonsense"),
        (Outage::Answers(endless), "too_large"),
    ];
    join_all(outages.map(async |(outage, cause)| {
        let flagsmith = Flagsmith::start().await;
        flagsmith.set_page_size(1);
        flagsmith.edit(UpdatedAt::Moves, |it| {
            for user in ["a", "b"] {
                push(&mut it["identity_overrides"], identity(user, &[]));
            }
        });
        let Mirrored { flagsmith, nodes, .. } =
            Mirrored::with(Backend::Embedded, flagsmith, |node| node).await;
        let (node, labels) = (&nodes[0], format!("cause=\"{cause}\","));
        let (mut sdk, id) = (Sdk::start(node).await, latest_id(node).await);
        flagsmith.fail(outage);
        flagsmith.set_banner("new");
        eventually(&format!("the metrics show {cause}"), async || {
            metric(node, "fault", &labels).await == 1.0
                && metric(node, "age_seconds", "").await > 1.0
        })
        .await;
        assert_eq!((banner(node).await, latest_id(node).await), ("old".into(), id));
        assert_eq!(get(node, DOCUMENT, SERVER_KEY).await.status, 200);
        assert_eq!(node.process.log().matches("serving the last good copy").count(), 1);

        flagsmith.recover();
        sdk.until_banner(node, "new").await;
        node.process.logs("the flag API answers again").await;
        assert_eq!(metric(node, "fault", &labels).await, 0.0);
    }))
    .await;
}

#[tokio::test]
async fn a_document_over_the_limit_is_refused() {
    let Mirrored { flagsmith, nodes, .. } = Mirrored::start(Backend::Embedded).await;
    flagsmith.fail(Outage::status(200, &" ".repeat((64 << 20) + 1)));
    nodes[0].process.logs("over 64 MiB").await;
    assert_eq!(banner(&nodes[0]).await, "old");
}

#[tokio::test]
async fn without_a_copy_the_answer_is_503() {
    let flagsmith = Flagsmith::start().await;
    flagsmith.fail(Outage::status(500, ""));
    let node = flagsmith.mirrored_by(Node::embedded()).start().await;
    for (path, key) in [(FLAGS, CLIENT_KEY), (FLAGS, SERVER_KEY), (DOCUMENT, SERVER_KEY)] {
        let answer = get(&node, path, key).await;
        answer.assert_error(503, "no_copy", "log");
        assert!(answer.headers.contains_key("retry-after"));
    }
    assert_eq!(Socket::try_open(&node, "/stream/flags?token=client-key").await.err(), Some(503));
    node.get("/health/readiness/").await.assert_error(503, "no_copy", "log");
    assert_eq!(node.get("/readyz").await.status, 200);
    node.process.logs("there is no copy").await;
    assert_eq!(metric(&node, "has_copy", "").await, 0.0);

    // A client whose first fetch failed is told when there is something to fetch.
    let mut stream = node.subscribe(CLIENT_KEY).await;
    flagsmith.recover();
    stream.change().await;
    assert_eq!(banner(&node).await, "old");
    assert_eq!(node.get("/health/readiness/").await.status, 200);
}

async fn a_node_that_starts_during_an_outage_serves_the_stored_copy(backend: Backend) {
    let mut mirrored = Mirrored::start(backend).await;
    mirrored.flagsmith.set_banner("new");
    mirrored.until_banner("new").await;
    mirrored.flagsmith.fail(Outage::Hangs);
    mirrored.nodes.iter_mut().for_each(|node| node.process.kill());
    mirrored.nodes[0].kill_and_restart().await;
    assert_eq!(banner(&mirrored.nodes[0]).await, "new");

    mirrored.flagsmith.set_banner("newer");
    mirrored.flagsmith.recover();
    until_banner(&mirrored.nodes[0], "newer").await;
}

async fn a_server_key_that_flagsmith_refuses_is_refused(backend: Backend) {
    let Mirrored { flagsmith, nodes, nats: _nats } = Mirrored::start(backend).await;
    flagsmith.set_server_keys(&["ser.another"]);
    for node in &nodes {
        until_status(node, |it| it["fault"]["cause"] == "key_refused").await;
        assert_eq!(get(node, DOCUMENT, SERVER_KEY).await.status, 200, "no single answer is final");
    }
    for node in &nodes {
        let is_refused = async || get(node, DOCUMENT, SERVER_KEY).await.status == 403;
        within(seconds(45), "the key is refused", is_refused).await;
        node.process.logs("callers with it are refused too").await;
        assert!(!node.process.log().contains("serving the last good copy"));
        assert_eq!(get(node, FLAGS, SERVER_KEY).await.status, 403);
        assert_eq!(banner(node).await, "old");
    }

    // An outage must not make the key good again.
    flagsmith.fail(Outage::status(502, ""));
    flagsmith.until_polled(2).await;
    for node in &nodes {
        assert_eq!(get(node, DOCUMENT, SERVER_KEY).await.status, 403);
    }

    flagsmith.set_server_keys(&[SERVER_KEY]);
    flagsmith.recover();
    until_status(&nodes[0], |it| it["fault"] == Value::Null).await;
    assert_eq!(get(&nodes[0], DOCUMENT, SERVER_KEY).await.json()["api_key"], json!(CLIENT_KEY));
}

#[tokio::test]
async fn a_copy_that_does_not_fit_on_the_disk_leaves_nothing_behind() {
    let mount = r#"mkdir disk && mount -t tmpfs -o size=3m tmpfs disk && exec "$@""#;
    let Mirrored { flagsmith, nodes, .. } =
        Mirrored::with(Backend::Embedded, Flagsmith::start().await, |node| {
            node.set("FLAGCAST_DATA_DIR", "disk").under(&[
                "unshare",
                "--map-root-user",
                "--mount",
                "sh",
                "-c",
                mount,
                "sh",
            ])
        })
        .await;
    let (node, mut rng) = (&nodes[0], fastrand::Rng::with_seed(1));
    let large: String = std::iter::repeat_with(|| rng.alphanumeric()).take(5 << 20).collect();
    flagsmith.delay(|_| tokio::time::sleep(seconds(1) * 2 / 3));
    flagsmith.set_banner(&*large);
    eventually("clients get it", async || banner(node).await == large).await;
    until_status(node, |it| it["without_store"] == true).await;
    flagsmith.set_banner("small");
    until_banner(node, "small").await;
    until_status(node, |it| it["without_store"] == false).await;
    let folder = format!("/proc/{}/cwd/disk/mirror", node.process.id());
    let files = async || std::fs::read_dir(&folder).unwrap().count() == 2;
    eventually("only the catalog and one copy are left", files).await;
}
