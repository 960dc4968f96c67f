//! The mirror's promises in seconds, and a large document.

use std::time::Instant;

use serde_json::json;

use crate::{
    mirror::{Mirrored, Sdk, get},
    support::{
        Backend, Flagsmith,
        documents::{feature, identity},
        flag_api::DOCUMENT,
        flagsmith::{Outage, SERVER_KEY, UpdatedAt},
        seconds, within,
    },
};

async fn at_the_default_poll(backend: Backend, flagsmith: Flagsmith) -> Mirrored {
    Mirrored::with(backend, flagsmith, |node| node.set("FLAGCAST_POLL", "")).await
}

#[tokio::test]
async fn an_edit_just_after_a_poll_is_heard_within_two_seconds() {
    for backend in [Backend::Embedded, Backend::PerClient] {
        let mirrored = at_the_default_poll(backend, Flagsmith::start().await).await;
        let mut sdk = Sdk::start(&mirrored.nodes[0]).await;
        for updated_at in UpdatedAt::ALL {
            mirrored.flagsmith.until_polled(1).await;
            let (start, value) = (Instant::now(), format!("{updated_at:?}"));
            mirrored.flagsmith.set_banner_with(updated_at, &*value);
            sdk.until_banner(mirrored.nodes.last().unwrap(), &value).await;
            println!("{backend:?}, {updated_at:?}: {:.2?}", start.elapsed());
            assert!(start.elapsed() < seconds(2));
        }
    }
}

#[tokio::test]
async fn another_node_polls_within_five_seconds() {
    for signal in [libc::SIGKILL, libc::SIGSTOP, libc::SIGTERM] {
        let mut mirrored = at_the_default_poll(Backend::PerClient, Flagsmith::start().await).await;
        let poller = mirrored.take_poller().await;
        let mut sdk = Sdk::start(&mirrored.nodes[0]).await;
        mirrored.flagsmith.until_polled(1).await;
        let start = Instant::now();
        poller.process.signal(signal);
        mirrored.flagsmith.set_banner("new");
        sdk.until_banner(&mirrored.nodes[1], "new").await;
        println!("signal {signal}: {:.2?}", start.elapsed());
        assert!(start.elapsed() < seconds(5));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_document_of_twenty_mebibytes_works_with_the_default_max_payload() {
    let mut mirrored = at_the_default_poll(Backend::Shared, Flagsmith::start().await).await;
    let mut rng = fastrand::Rng::with_seed(1);
    // Random text, so that it is still many messages after compression.
    let overrides = (0..2100).map(|user| {
        let value: String = std::iter::repeat_with(|| rng.alphanumeric()).take(10_000).collect();
        identity(&user.to_string(), &[feature("banner", true, json!(value))])
    });
    mirrored.flagsmith.edit(UpdatedAt::Moves, |it| it["identity_overrides"] = overrides.collect());
    mirrored.flagsmith.set_banner("large");
    for node in &mirrored.nodes {
        let has_it = async || crate::mirror::banner(node).await == "large";
        within(seconds(90), "the node has the large copy", has_it).await;
    }

    mirrored.flagsmith.fail(Outage::status(502, ""));
    mirrored.nodes.iter_mut().for_each(|node| node.process.kill());
    mirrored.nodes[0].kill_and_restart().await;
    let served = get(&mirrored.nodes[0], DOCUMENT, SERVER_KEY).await;
    assert!(served.body.len() > 20 << 20, "{}", served.status);
    assert_eq!(
        served.json()["identity_overrides"][2099]["identity_features"],
        mirrored.flagsmith.document()["identity_overrides"][2099]["identity_features"]
    );
}
