//! Traits reach Flagsmith, and in their order.

use serde_json::{Value, json};

use super::{Held, Shop, look_up, outcome, post, until_remembered, with_plan};
use crate::{
    mirror::{IDENTITIES, send},
    support::{
        Backend, TIMEOUT, eventually,
        flag_api::answer,
        flagsmith::{CLIENT_KEY, SERVER_KEY},
    },
};

async fn until_all_sent(shop: &Shop, identifier: &str, plan: impl Into<Value>) {
    let plan = plan.into();
    eventually("Flagsmith has the trait", async || shop.stored.get(identifier, "plan") == plan)
        .await;
    for node in &shop.nodes {
        node.until_metric("identities_with_unsent_traits", 0).await;
    }
    assert_eq!(shop.stored.get(identifier, "plan"), plan);
}

#[tokio::test]
async fn traits_from_an_outage_count_at_once_and_reach_flagsmith_with_their_own_kind_of_key() {
    let shop = Shop::start(Backend::Embedded).await;
    let node = &shop.nodes[0];
    for user in ["ann", "bob", "cy"] {
        post(node, &with_plan(user, "free")).await;
    }
    shop.stop_flagsmith();
    for plan in ["trial", "pro"] {
        post(node, &with_plan("ann", plan)).await;
    }
    let seats =
        json!({ "identifier": "ann", "traits": [{ "trait_key": "seats", "trait_value": 3 }] });
    send(node, "POST", IDENTITIES, SERVER_KEY, &seats).await;
    post(node, &with_plan("bob", Value::Null)).await;
    post(node, &with_plan("cy", "free")).await;
    shop.stored.set("cy", "plan", "from the backend");
    assert_eq!(outcome(&look_up(node, "ann").await), "for pro, remembered");

    shop.flagsmith.recover();
    until_all_sent(&shop, "ann", "pro").await;
    until_all_sent(&shop, "bob", Value::Null).await;
    assert_eq!(
        (shop.stored.get("ann", "seats"), shop.stored.get("cy", "plan")),
        (json!(3), json!("from the backend"))
    );
    for request in shop.flagsmith.requests(IDENTITIES).iter().filter(|it| !it.body.is_empty()) {
        let traits = request.json()["traits"].take();
        for stored in traits.as_array().unwrap().iter().filter(|it| it["transient"] != true) {
            let key = if stored["trait_key"] == "seats" { SERVER_KEY } else { CLIENT_KEY };
            assert_eq!(request.headers["x-environment-key"], key);
        }
    }
}

#[tokio::test]
async fn an_older_write_that_is_slow_does_not_undo_a_newer_one_from_another_node() {
    let shop = Shop::start(Backend::PerClient).await;
    let mut held = Held::requests_with(&shop, "older");
    post(&shop.nodes[0], &with_plan("ann", "older")).await;
    held.until_one().await;
    post(&shop.nodes[1], &with_plan("ann", "pro")).await;
    held.release();
    let requests = shop.flagsmith.until_requests(IDENTITIES, 2).await;
    assert_eq!(requests[1].json()["traits"][0]["trait_value"], "older");
    until_all_sent(&shop, "ann", "pro").await;
}

#[tokio::test]
async fn the_traits_route_updates_memory_and_replaces_an_older_write_that_still_waits() {
    let shop = Shop::start(Backend::PerClient).await;
    look_up(&shop.nodes[0], "ann").await;
    shop.stop_flagsmith();
    post(&shop.nodes[0], &with_plan("ann", "older")).await;
    until_remembered(&shop.nodes, 1).await;
    let newer =
        json!({ "identity": { "identifier": "ann" }, "trait_key": "plan", "trait_value": "pro" });
    assert_eq!(
        send(&shop.nodes[1], "POST", "/api/v1/traits/", CLIENT_KEY, &newer).await.status,
        200
    );
    let has_it = async || outcome(&look_up(&shop.nodes[0], "ann").await) == "for pro, remembered";
    eventually("the other node has it", has_it).await;
    shop.flagsmith.recover();
    until_all_sent(&shop, "ann", "pro").await;
}

#[tokio::test]
async fn a_node_that_stops_sends_the_traits_that_are_left() {
    let mut shop = Shop::with(Backend::Embedded, |_| {}, |it| it.set("FLAGCAST_DRAIN", "0s")).await;
    shop.stop_flagsmith();
    post(&shop.nodes[0], &with_plan("ann", "pro")).await;
    shop.nodes[0].process.freeze().await;
    shop.flagsmith.recover();
    [libc::SIGTERM, libc::SIGCONT].into_iter().for_each(|it| shop.nodes[0].process.signal(it));
    assert_eq!(shop.nodes[0].process.exit_code(TIMEOUT).await, Some(0));
    assert_eq!(shop.stored.get("ann", "plan"), "pro");
}

#[tokio::test]
async fn traits_that_find_no_room_are_counted_and_logged() {
    let shop =
        Shop::with(Backend::Embedded, |_| {}, |it| it.set("FLAGCAST_IDENTITY_MEMORY", "64KiB"))
            .await;
    let node = &shop.nodes[0];
    shop.stop_flagsmith();
    for number in 0..100 {
        assert_eq!(
            outcome(&post(node, &with_plan(&number.to_string(), "pro")).await),
            "for pro, request"
        );
    }
    let dropped = node.metric(r#"identity_late_traits_total{outcome="dropped"}"#).await as usize;
    shop.flagsmith.recover();
    node.until_metric(r#"identity_late_traits_total{outcome="sent"}"#, 100 - dropped).await;
    assert_eq!(
        (0..100).filter(|it| shop.stored.get(&it.to_string(), "plan") != "pro").count(),
        dropped
    );
    assert_eq!(node.process.log().matches("dropping traits").count(), 1);
}

#[tokio::test]
async fn traits_too_large_to_remember_are_sent_once() {
    let shop = Shop::start(Backend::Embedded).await;
    let large =
        |number: usize| json!({ "trait_key": number.to_string(), "trait_value": "x".repeat(2000) });
    let request = json!({ "identifier": "ann", "traits": (0..70).map(large).collect::<Value>() });
    assert_eq!(outcome(&post(&shop.nodes[0], &request).await), "old, flagsmith");
    shop.flagsmith.until_polled(5).await;
    assert_eq!(shop.nodes[0].metric("identities_with_unsent_traits").await, 0.0);
    assert_eq!(shop.flagsmith.requests(IDENTITIES).len(), 1);
}

#[tokio::test]
async fn increments_that_overtake_each_other_are_not_undone() {
    const INCREMENT: &str = "/api/v1/traits/increment-value/";
    let shop = Shop::start(Backend::Embedded).await;
    let (node, mut sum) = (&shop.nodes[0], 0);
    shop.flagsmith.on(INCREMENT, move |request| {
        sum += request.json()["increment_by"].as_i64().unwrap();
        Some(answer(
            200,
            &json!({ "identifier": "ann", "trait_key": "n", "trait_value": sum }),
            &[],
        ))
    });
    look_up(node, "ann").await;
    let add = async |by: i64| {
        let body = json!({ "identifier": "ann", "trait_key": "n", "increment_by": by });
        send(node, "POST", INCREMENT, SERVER_KEY, &body).await
    };
    let mut held = Held::requests_with(&shop, "100");
    tokio::join!(add(100), async {
        held.until_one().await;
        add(1).await;
        held.release();
    });
    shop.flagsmith.refuse(IDENTITIES, 502);
    assert_eq!(look_up(node, "ann").await.json()["traits"][0]["trait_value"], 101);
    shop.flagsmith.until_polled(5).await;
    assert_eq!(node.metric("identities_with_unsent_traits").await, 0.0);
}

#[tokio::test]
async fn a_page_that_overlaps_its_backends_first_write_gets_no_guess() {
    let shop = Shop::start(Backend::Embedded).await;
    let (node, mut held, pro) =
        (&shop.nodes[0], Held::requests_with(&shop, "pro"), with_plan("ann", "pro"));
    send(node, "POST", IDENTITIES, SERVER_KEY, &pro).await;
    held.until_one().await;
    assert_eq!(outcome(&look_up(node, "ann").await), "for pro, flagsmith");
}
