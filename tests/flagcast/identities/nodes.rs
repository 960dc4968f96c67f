//! What one node learns, all know.

use super::{Shop, look_up, outcome, post, until_remembered, with_plan};
use crate::support::{Backend, Node, eventually, flagsmith::CLIENT_KEY, link::Link};

#[tokio::test]
async fn stored_traits_outlast_an_outage_in_which_every_node_is_replaced() {
    let mut shop =
        Shop::with(Backend::PerClient, |_| {}, |it| it.set("FLAGCAST_DRAIN", "0s")).await;
    for (number, node) in shop.nodes.iter().enumerate() {
        shop.stored.set(&number.to_string(), "plan", "pro");
        look_up(node, &number.to_string()).await;
    }
    until_remembered(&shop.nodes, 3).await;
    shop.stop_flagsmith();
    post(&shop.nodes[0], &with_plan("ann", "pro")).await;
    shop.replace_each_node().await;
    for node in &shop.nodes {
        for number in 0..3 {
            assert_eq!(outcome(&look_up(node, &number.to_string()).await), "for pro, remembered");
        }
    }
    shop.flagsmith.recover();
    eventually("Flagsmith has the trait", async || shop.stored.get("ann", "plan") == "pro").await;
}

#[tokio::test]
async fn a_node_that_was_cut_off_from_nats_catches_up_in_both_directions() {
    let shop = Shop::start(Backend::PerClient).await;
    let link = Link::to(shop.nats.as_ref().unwrap().servers[0].port).await;
    let setup = Node::on(&format!("nats://127.0.0.1:{}", link.port), Backend::PerClient);
    let apart = shop.flagsmith.mirrored_by(setup).start().await;
    apart.until_status("/health/readiness/", 200).await;
    link.swallow();
    for (node, user) in [(&apart, "ann"), (&shop.nodes[0], "bob")] {
        shop.stored.set(user, "plan", "pro");
        assert_eq!(outcome(&look_up(node, user).await), "for pro, flagsmith");
    }
    link.heal();
    link.close_connections();
    until_remembered(&shop.nodes, 2).await;
    apart.until_metric("identities_remembered", 2).await;
}

#[tokio::test]
async fn no_trait_reaches_a_disk_or_a_log() {
    for backend in [Backend::Embedded, Backend::PerClient] {
        let shop = Shop::with(backend, |_| {}, |it| it.set("RUST_LOG", "debug")).await;
        post(&shop.nodes[0], &with_plan("ann-s3cret", "plan-s3cret")).await;
        shop.stop_flagsmith();
        post(&shop.nodes[0], &with_plan("bob-s3cret", "plan-s3cret")).await;
        until_remembered(&shop.nodes, 2).await;
        let of_nats = shop.nats.iter().map(|nats| nats.servers[0].store());
        let folders = shop.nodes.iter().map(|node| node.setup.dir.path().into()).chain(of_nats);
        let folders: Vec<_> = folders.collect();
        let is_on_disk = |text| {
            let mut grep = std::process::Command::new("grep");
            grep.args(["-rq", text]).args(&folders).status().unwrap().success()
        };
        assert!(is_on_disk(CLIENT_KEY) && !is_on_disk("[nb]-s3cret"));
        assert!(shop.nodes.iter().all(|node| !node.process.log().contains("s3cret")));
    }
}
