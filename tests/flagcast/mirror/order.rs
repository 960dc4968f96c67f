//! Documents arrive out of order, and no value goes back.

use std::time::Duration;

use super::{Mirrored, Sdk, banner, following, latest_id, until_announced, until_banner};
use crate::support::{
    Backend, Flagsmith, Nats, Node,
    flagsmith::{CLIENT_KEY, Outage, SERVER_KEY, UpdatedAt},
    link::Link,
};

#[tokio::test]
async fn the_slow_fetch_of_a_second_key_takes_no_value_back() {
    const LAST_EDIT: u64 = 16;
    // Whichever of the two the mirror prefers.
    for [slow, quick] in [[SERVER_KEY, "ser.second"], ["ser.second", SERVER_KEY]] {
        let flagsmith = Flagsmith::start().await;
        flagsmith.set_server_keys(&[quick, slow]);
        flagsmith.set_banner(0);
        let link = Link::to(flagsmith.port).await;
        link.delay(Duration::from_millis(1200));
        let table = format!(
            "environments.{CLIENT_KEY}.upstream = \
             {{ kind = 'flagsmith', url = 'http://127.0.0.1:{}', key = '{slow}', poll = '100ms' }}",
            link.port
        );
        let setup = flagsmith.mirrored_by(Node::embedded()).set("FLAGCAST_POLL", "100ms");
        let node = setup.config(&table).start().await;
        let (mut stream, mut last) = (following(&node).await, 0);
        let edits = async {
            // For longer than two of the slow fetches.
            for edit in 1..=LAST_EDIT {
                flagsmith.set_banner_with(UpdatedAt::StandsStill, edit);
                tokio::time::sleep(Duration::from_millis(200)).await;
            }
        };
        let refetches = async {
            while last < LAST_EDIT {
                stream.change().await;
                let value = banner(&node).await.as_u64().unwrap();
                assert!(value >= std::mem::replace(&mut last, value), "it went back to {value}");
            }
        };
        tokio::join!(edits, refetches);
    }
}

#[tokio::test]
async fn a_poller_that_gets_a_replaced_document_leaves_the_polling_to_another_node() {
    let (nats, cache, flagsmith) =
        tokio::join!(Nats::start(), Flagsmith::start(), Flagsmith::start());
    let start = |api: &Flagsmith| {
        api.mirrored_by(Node::on(&nats.url(), Backend::Shared))
            .set("FLAGCAST_POLL", "200ms")
            .start()
    };
    let poller = start(&cache).await;
    until_announced(&poller).await;
    let (other, replaced) = (start(&flagsmith).await, cache.document());
    for api in [&flagsmith, &cache] {
        api.set_banner("new");
    }
    until_banner(&poller, "new").await;

    cache.fail(Outage::Serves(replaced));
    flagsmith.set_banner("newer");
    Sdk::start(&poller).await.until_banner(&other, "newer").await;
}

#[tokio::test]
async fn an_edit_that_the_mirror_missed_is_not_announced_when_a_replica_serves_it_once() {
    let Mirrored { flagsmith, nodes, .. } = Mirrored::start(Backend::Embedded).await;
    flagsmith.fail(Outage::Serves(flagsmith.document()));
    flagsmith.set_banner("missed");
    let missed = flagsmith.document();
    flagsmith.set_banner("new");
    let mut stream = following(&nodes[0]).await;
    flagsmith.recover();
    let id = stream.change().await.id;

    flagsmith.fail(Outage::ServesOnce(missed));
    flagsmith.until_polled(4).await;
    assert_eq!((banner(&nodes[0]).await, latest_id(&nodes[0]).await), ("new".into(), id.into()));
}
