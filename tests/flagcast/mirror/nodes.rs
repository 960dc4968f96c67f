//! Several nodes share one poller and one copy, also when nodes or NATS fail.

use flate2::read::GzDecoder;
use futures_util::future::join_all;

use super::{
    Mirrored, Sdk, banner, following, status, until_announced, until_banner, until_status,
};
use crate::{
    released::{as_node, nats_with_permissions},
    support::{
        Backend, Flagsmith, Nats, Node, eventually,
        flagsmith::{Outage, UpdatedAt},
        link::Link,
        process::free_port,
    },
    support::{Item, flagsmith::CLIENT_KEY},
};

const FETCHES: &str = "mirror_fetches_total{outcome=\"ok\"}";

#[tokio::test]
async fn only_one_node_asks_flagsmith() {
    let Mirrored { flagsmith, nodes, nats: _nats } = Mirrored::start(Backend::PerClient).await;
    let fetches = async || join_all(nodes.iter().map(|node| node.metric(FETCHES))).await;
    let before = fetches().await;
    for _ in 0..20 {
        join_all(nodes.iter().map(|node| banner(node))).await;
        flagsmith.until_polled(1).await;
    }
    assert_eq!(fetches().await.iter().zip(&before).filter(|(now, was)| now > was).count(), 1);
    assert_eq!(flagsmith.requests(super::FLAGS).len(), 0);
}

#[tokio::test]
async fn another_node_takes_over_and_a_frozen_poller_stores_nothing_old() {
    let mut mirrored = Mirrored::start(Backend::Shared).await;
    let frozen = mirrored.take_poller().await;
    let mut sdk = Sdk::start(&frozen).await;
    frozen.process.freeze().await;
    // With a time that stands still, no history could tell the older document.
    mirrored.flagsmith.set_banner_with(UpdatedAt::StandsStill, "new");
    mirrored.until_banner("new").await;
    mirrored.flagsmith.fail(Outage::Hangs);

    frozen.process.signal(libc::SIGCONT);
    assert_eq!(banner(&frozen).await, "new");
    sdk.until_banner(&frozen, "new").await;
    mirrored.flagsmith.recover();
    drop(mirrored.take_poller().await);
    mirrored.flagsmith.set_banner("newer");
    sdk.until_banner(&mirrored.nodes[0], "newer").await;
}

#[tokio::test]
async fn a_copy_whose_poller_died_before_announcing_it_is_announced() {
    let mut mirrored = Mirrored::start(Backend::Shared).await;
    let mut poller = mirrored.take_poller().await;
    let nats = mirrored.nats.as_ref().unwrap();
    let mut writes = nats.client().await.subscribe("flagcast.mirror.catalog").await.unwrap();

    // The poller waits for the frozen node to confirm the copy, and dies meanwhile.
    let mut stream = following(&mirrored.nodes[0]).await;
    let announced = super::latest_id(&poller).await;
    mirrored.nodes[1].process.freeze().await;
    mirrored.flagsmith.set_banner("new");
    eventually("the copy is stored", async || {
        let write = futures_util::StreamExt::next(&mut writes).await.unwrap();
        let catalog = std::io::read_to_string(GzDecoder::new(&*write.payload)).unwrap();
        let waiting = catalog.contains(r#""is_announced":false"#);
        waiting && catalog.contains(r#""flag_key":"banner""#)
    })
    .await;
    poller.process.kill();
    mirrored.flagsmith.fail(Outage::Hangs);

    assert_ne!(stream.change().await.id, announced);
    assert_eq!(banner(&mirrored.nodes[0]).await, "new");
}

#[tokio::test]
async fn a_node_that_cannot_reach_flagsmith_leaves_the_polling_to_one_that_can() {
    let (nats, flagsmith) = tokio::join!(Nats::start(), Flagsmith::start());
    let setup = || flagsmith.mirrored_by(Node::on(&nats.url(), Backend::Shared));
    let closed = format!("http://127.0.0.1:{}", free_port());
    let cut_off = setup().set("FLAGCAST_FLAGSMITH_URL", closed).start().await;
    until_status(&cut_off, |it| it["fault"]["cause"] == "unreachable").await;
    let _other = setup().start().await;
    until_status(&cut_off, |it| it["has_copy"] == true && it["fault"].is_null()).await;
    assert_eq!(banner(&cut_off).await, "old");
}

#[tokio::test]
async fn without_nats_nodes_go_on_answering_and_finding_changes() {
    let mut mirrored = Mirrored::start(Backend::PerClient).await;
    let mut sdks = join_all(mirrored.nodes.iter().map(|node| Sdk::start(node))).await;
    let mut flip = async |mirrored: &Mirrored, value| {
        mirrored.flagsmith.set_banner(value);
        let apis = mirrored.nodes.iter().cycle().skip(1);
        join_all(sdks.iter_mut().zip(apis).map(|(sdk, api)| sdk.until_banner(api, value))).await;
    };
    mirrored.nats.as_mut().unwrap().servers[0].kill();
    for value in ["first", "second"] {
        flip(&mirrored, value).await;
    }
    mirrored.nodes[0].process.logs("this node polls for itself").await;

    mirrored.nats.as_mut().unwrap().servers[0].start().await;
    for node in &mirrored.nodes {
        until_status(node, |it| it["without_store"] == false).await;
        assert_eq!(banner(node).await, "second");
    }
    flip(&mirrored, "third").await;
    mirrored.take_poller().await;
}

#[tokio::test]
async fn a_node_whose_link_to_nats_goes_silent_gives_no_old_value() {
    let mirrored = Mirrored::start(Backend::Shared).await;
    let link = Link::to(mirrored.nats.as_ref().unwrap().servers[0].port).await;
    let setup = Node::on(&format!("nats://127.0.0.1:{}", link.port), Backend::Shared);
    let cut_off = mirrored.flagsmith.mirrored_by(setup).set("FLAGCAST_POLL", "1h").start().await;
    let (mut here, mut there) = tokio::join!(Sdk::start(&cut_off), following(&mirrored.nodes[0]));
    link.swallow();
    // While the node finds out, and after. Each refetch follows an event from a healthy node.
    for value in ["first", "new"] {
        mirrored.flagsmith.set_banner(value);
        until_banner(&mirrored.nodes[0], value).await;
        there.change().await;
        assert_eq!(banner(&cut_off).await, value);
    }
    here.until_banner(&mirrored.nodes[0], "new").await;
}

#[tokio::test]
async fn a_restored_nats_takes_no_value_back() {
    let mut mirrored = Mirrored::start(Backend::Shared).await;
    let server = &mut mirrored.nats.as_mut().unwrap().servers[0];
    server.kill();
    server.back_up();
    server.start().await;
    mirrored.flagsmith.set_banner("new");
    for node in &mirrored.nodes {
        until_banner(node, "new").await;
        until_status(node, |it| it["without_store"] == false).await;
    }
    mirrored.flagsmith.fail(Outage::status(502, ""));
    server.restore("jetstream");
    server.start().await;
    for node in &mirrored.nodes {
        node.until_healthy().await;
        until_status(node, |it| it["without_store"] == false).await;
        assert_eq!(banner(node).await, "new");
    }

    // A node that starts now has only the store to go by.
    mirrored.nodes[0].kill_and_restart().await;
    assert_eq!(banner(&mirrored.nodes[0]).await, "new");
}

#[tokio::test]
async fn the_shipped_permissions_allow_the_mirror() {
    let (nats, flagsmith) =
        tokio::join!(nats_with_permissions("nats/permissions.conf"), Flagsmith::start());
    let start = |backend| flagsmith.mirrored_by(as_node(&nats, backend)).start();
    let nodes = join_all([Backend::PerClient, Backend::Shared].map(start)).await;
    let mut sdk = Sdk::start(&nodes[0]).await;
    for value in ["new", "newer"] {
        flagsmith.set_banner(value);
        sdk.until_banner(&nodes[1], value).await;
    }
    for node in &nodes {
        assert_eq!(status(node).await["without_store"], false);
    }
    assert!(!nats.servers[0].process().log().contains("Violation"));
}

#[tokio::test]
async fn under_the_released_permissions_a_node_polls_for_itself_and_names_the_missing_lines() {
    let (nats, flagsmith) =
        tokio::join!(nats_with_permissions("tests/released/permissions.conf"), Flagsmith::start());
    let node = flagsmith.mirrored_by(as_node(&nats, Backend::PerClient)).start().await;
    node.process.logs("flagcast.mirror.>").await;
    until_status(&node, |it| it["has_copy"] == true && it["without_store"] == true).await;
    let mut sdk = Sdk::start(&node).await;
    flagsmith.set_banner("new");
    sdk.until_banner(&node, "new").await;
}

#[tokio::test]
async fn a_node_with_only_a_revoked_key_follows_the_copy_that_another_key_fetches() {
    let Mirrored { flagsmith, nodes, nats } = Mirrored::start(Backend::Shared).await;
    flagsmith.set_server_keys(&["ser.rotated"]);
    until_status(&nodes[0], |it| it["fault"]["cause"] == "key_refused").await;
    let mut sdk = Sdk::start(&nodes[0]).await;
    flagsmith.set_banner("new");
    let setup = Node::on(&nats.as_ref().unwrap().url(), Backend::Shared);
    let _with_new_key = flagsmith.mirrored_by(setup).start().await;
    sdk.until_banner(&nodes[1], "new").await;
}

#[tokio::test]
async fn while_the_holder_polls_without_the_store_the_others_give_no_old_value() {
    let (nats, flagsmith) = tokio::join!(Nats::start(), Flagsmith::start());
    let link = Link::to(nats.servers[0].port).await;
    let start = |url: &str| {
        flagsmith.mirrored_by(Node::on(url, Backend::Shared)).set("FLAGCAST_POLL", "200ms").start()
    };
    let holder = start(&format!("nats://127.0.0.1:{}", link.port)).await;
    until_announced(&holder).await;
    let other = start(&nats.url()).await;
    // Flipswitch's stream, because Flagsmith's repeats events by itself.
    let mut stream = holder.stream(&format!("/api/v1/flags/events?api_key={CLIENT_KEY}")).await;
    stream.change().await;

    link.swallow();
    link.close_connections();
    until_status(&holder, |it| it["without_store"] == true).await;
    flagsmith.set_banner("new");
    for _event_and_repeat in 0..2 {
        while !matches!(stream.item().await, Item::Event(event) if event.name != "heartbeat") {}
    }
    assert_eq!(banner(&other).await, "new");
}

#[tokio::test]
async fn a_copy_found_without_nats_is_stored_without_another_fetch() {
    let (nats, flagsmith) = tokio::join!(Nats::start(), Flagsmith::start());
    let (to_nats, setup) =
        (Link::to(nats.servers[0].port).await, Node::on(&nats.url(), Backend::Shared));
    // It keeps the lease, and does not find the change.
    let holder = flagsmith.mirrored_by(setup).set("FLAGCAST_POLL", "1h").start().await;
    until_announced(&holder).await;
    let setup = Node::on(&format!("nats://127.0.0.1:{}", to_nats.port), Backend::Shared);
    let finder = flagsmith.mirrored_by(setup).set("FLAGCAST_POLL", "200ms").start().await;
    to_nats.swallow();
    to_nats.close_connections();
    until_status(&finder, |it| it["without_store"] == true).await;
    flagsmith.set_banner("new");
    until_banner(&finder, "new").await;

    flagsmith.fail(Outage::Hangs);
    to_nats.heal();
    to_nats.close_connections();
    until_banner(&holder, "new").await;
}

#[tokio::test]
async fn a_node_that_starts_has_an_old_stored_copy_checked_before_it_answers() {
    let Mirrored { flagsmith, nodes, nats } = Mirrored::start(Backend::Shared).await;
    let setup = nodes[0].setup.clone();
    drop(nodes);
    flagsmith.set_banner("new");
    let stopped_at = std::time::Instant::now();
    eventually("the copy is old", async || stopped_at.elapsed().as_secs() >= 3).await;
    assert_eq!(banner(&*setup.start().await).await, "new");
    drop(nats);
}
