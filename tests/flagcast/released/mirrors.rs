//! The copies of the release with one mirror for each server key open while the flag APIs are down.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::Value;

use super::{as_node, nats_with_permissions};
use crate::{
    mirror::{Sdk, banner, latest_id, until_status},
    support::{
        Backend, Flagsmith, Node,
        flag_api::answer,
        flagsmith::{Outage, SERVER_KEY},
        node::Setup,
        process::{repository, tool},
        unleash::{ALL_PROJECTS, Unleash},
    },
    unleash,
};

/// The stores have the banner `new` for one key, and `old` for another that was removed before the edit.
async fn check_it_opens_whole(setup: Setup) {
    let (flagsmith, unleash) = tokio::join!(Flagsmith::start(), Unleash::start());
    let replaced = flagsmith.document();
    flagsmith.fail(Outage::status(502, ""));
    unleash.state.lock().outage = Some(answer(502, &Value::Null, &[]));
    let setup = unleash.mirrored_by(flagsmith.mirrored_by(setup));
    let mut node =
        setup.set("FLAGCAST_FLAGSMITH_KEYS", format!("ser.earlier,{SERVER_KEY}")).start().await;
    let id = latest_id(&node).await;
    for _ in 0..2 {
        assert_eq!(banner(&node).await, "new");
        let sdk = unleash::Sdk::hydrated(&node, ALL_PROJECTS).await;
        assert_eq!(sdk.features["dark-mode"]["enabled"], true);
        node.kill_and_restart().await;
    }

    flagsmith.set_server_keys(&["ser.earlier", SERVER_KEY]);
    flagsmith.fail(Outage::Serves(replaced));
    until_status(&node, |it| it["fault"]["cause"] == "stale" && it["without_store"] == false).await;
    assert_eq!((banner(&node).await, latest_id(&node).await), ("new".into(), id));
    flagsmith.set_banner("newer");
    flagsmith.recover();
    Sdk::start(&node).await.until_banner(&node, "newer").await;
}

#[tokio::test]
async fn its_embedded_store_opens_whole() {
    let (setup, archive) = (Node::embedded(), repository("tests/released/mirrors.tar.gz"));
    let unpacked = tool("tar").arg("-xzf").arg(archive).current_dir(setup.dir.path()).status();
    assert!(unpacked.unwrap().success());
    check_it_opens_whole(setup.set("FLAGCAST_DATA_DIR", ".")).await;
}

#[tokio::test]
async fn its_streams_open_whole_under_its_permissions() {
    let nats = nats_with_permissions("tests/released/permissions-with-mirror.conf").await;
    let streams = std::fs::read(repository("tests/released/mirrors.json")).unwrap();
    for stream in serde_json::from_slice::<Vec<Value>>(&streams).unwrap() {
        let name = stream["config"]["name"].as_str().unwrap();
        nats.api(&format!("STREAM.CREATE.{name}"), stream["config"].clone()).await;
        for message in stream["messages"].as_array().unwrap() {
            let body = BASE64_STANDARD.decode(message["data"].as_str().unwrap()).unwrap();
            nats.request(message["subject"].as_str().unwrap(), body).await;
        }
    }
    check_it_opens_whole(as_node(&nats, Backend::Shared)).await;
    assert!(!nats.servers[0].process().log().contains("Violation"));
}
