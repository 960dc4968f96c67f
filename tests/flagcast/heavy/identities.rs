//! Crowds of logged-in clients, and a Flagsmith that answers 50 of them a second.

use futures_util::future::join_all;
use serde_json::json;

use crate::{
    identities::{Crowd, Shop, look_up, outcome, until_remembered},
    mirror::{IDENTITIES, get},
    support::{
        Backend, Node,
        flag_api::{DOCUMENT, answer},
        seconds,
    },
};

const CROWD: usize = 500;

#[tokio::test(flavor = "multi_thread")]
async fn five_hundred_pages_get_each_edit_and_keep_their_segments_through_an_outage_and_a_rollout()
{
    rlimit::increase_nofile_limit(16_384).unwrap();
    let mut shop =
        Shop::with(Backend::PerClient, |_| {}, |it| it.set("FLAGCAST_DRAIN", "1s")).await;
    shop.stored.limit_to(&shop.flagsmith, 50);
    let crowd = Crowd::log_in(&shop, CROWD);
    crowd.until_all_hold("for pro", "off").await;
    until_remembered(&shop.nodes, CROWD).await;

    let asked = shop.flagsmith.requests(IDENTITIES).len();
    shop.switch("on");
    crowd.until_all_hold("for pro", "on").await;
    // It answers this many in 3 s.
    assert!(
        shop.flagsmith.requests(IDENTITIES).len() - asked < 150,
        "the crowd waited for Flagsmith"
    );
    assert!(shop.stored.longest_poll() < seconds(1), "{:?}", shop.stored.longest_poll());

    shop.flagsmith.refuse(IDENTITIES, 502);
    shop.replace_each_node().await;
    shop.switch("off again");
    crowd.until_all_hold("for pro", "off again").await;
    for number in 0..CROWD {
        let answer = look_up(&shop.nodes[number % 3], &format!("user-{number}")).await;
        assert_eq!(outcome(&answer), "for pro, remembered");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_forwarded_crowd_waits_its_turn_and_does_not_starve_another_environment() {
    let shop = Shop::start(Backend::Embedded).await;
    let mut document = shop.flagsmith.document();
    shop.flagsmith.on(DOCUMENT, move |request| {
        document["api_key"] = json!(request.headers["x-environment-key"].to_str().unwrap()[4..]);
        Some(answer(200, &document, &[]))
    });
    let setup = shop
        .flagsmith
        .mirrored_by(Node::embedded())
        .set("FLAGCAST_FLAGSMITH_KEYS", "ser.crowd,ser.other");
    let node = setup.set("FLAGCAST_FLAGSMITH_IDENTITIES", "forward").start().await;
    shop.stored.limit_to(&shop.flagsmith, 50);
    let ask = async |key| get(&node, &format!("{IDENTITIES}?identifier={key}"), key).await.status;
    let (statuses, overtaken) = tokio::join!(join_all((0..300).map(|_| ask("crowd"))), async {
        let before = shop.flagsmith.until_requests(IDENTITIES, 50).await.len();
        assert_eq!(ask("other").await, 200);
        shop.flagsmith.requests(IDENTITIES).len() - before
    });
    assert_eq!(statuses, [200; 300]);
    assert!(overtaken < 50, "{overtaken} of the crowd went first");
    assert!(shop.stored.longest_poll() < seconds(1), "{:?}", shop.stored.longest_poll());
}
