//! What was not sure is said so, checked later, and announced again if it was wrong.

use futures_util::{StreamExt, future::join_all};
use serde_json::json;

use super::{Crowd, Shop, look_up, outcome, post};
use crate::{
    mirror::{IDENTITIES, following, latest_id, status},
    support::{
        Backend, FlagApi, eventually,
        flag_api::answer,
        flagsmith::CLIENT_KEY,
        node::{BINARY, TOKEN},
        process::Process,
        seconds, within,
    },
};

#[tokio::test]
async fn pages_that_log_in_during_an_outage_end_in_their_segments_and_no_webhook_hears_of_it() {
    let receiver = FlagApi::start().await;
    let config = format!("[[webhooks]]\nname = 'chat'\nurl = '{}/hook'", receiver.url());
    let shop = Shop::with(Backend::Embedded, |_| {}, |node| node.config(&config)).await;
    receiver.until_requests("/hook", 1).await;
    shop.stop_flagsmith();
    let crowd = Crowd::log_in(&shop, 20);
    crowd.until_all_hold("old", "off").await;
    shop.flagsmith.recover();
    crowd.until_all_hold("for pro", "off").await;
    assert_eq!(shop.nodes[0].metric("mirror_repeats_total").await, 1.0);

    shop.switch("on");
    crowd.until_all_hold("for pro", "on").await;
    let deliveries = receiver.until_requests("/hook", 2).await;
    assert_eq!(
        deliveries[1].headers["x-flagcast-delivery"],
        latest_id(&shop.nodes[0]).await.as_str().unwrap()
    );
}

#[tokio::test]
async fn a_burst_of_guesses_is_one_log_line_a_metric_and_a_fault_in_check() {
    let shop = Shop::start(Backend::Embedded).await;
    let node = &shop.nodes[0];
    shop.stop_flagsmith();
    for answer in
        join_all((0..30).map(async |number| look_up(node, &format!("s3cret-{number}")).await)).await
    {
        assert_eq!(outcome(&answer), "old, guessed");
    }
    assert_eq!(outcome(&look_up(node, "s3cret-0").await), "old, guessed");
    assert_eq!(node.metric(r#"identity_answers_total{traits="guessed"}"#).await, 31.0);
    shop.flagsmith.recover();
    node.until_metric(r#"identity_checks_total{outcome="right"}"#, 30).await;
    eventually("the copy is checked", async || status(node).await["fault"].is_null()).await;

    let mut command = std::process::Command::new(BINARY);
    let mut check =
        Process::spawn(command.args(["check", &node.url()]).env("SSE_AUTHENTICATION_TOKEN", TOKEN));
    assert_eq!(check.exit_code(seconds(60)).await, Some(1));
    let faults: Vec<_> =
        check.log().lines().filter(|it| it.starts_with("FAULT")).map(String::from).collect();
    assert!(
        matches!(&faults[..], [line] if line.contains("guessed") && line.contains(": 31,")),
        "{faults:?}"
    );
    assert_eq!(node.process.log().matches("guessing").count(), 1);
    assert!(!(node.process.log() + &node.get("/metrics").await.body).contains("s3cret"));
    assert_eq!(node.metric("mirror_repeats_total").await, 0.0);
}

#[tokio::test]
async fn an_answer_from_a_trait_over_a_minute_old_is_checked() {
    let shop = Shop::start(Backend::Embedded).await;
    let node = &shop.nodes[0];
    look_up(node, "ann").await;
    shop.flagsmith.refuse(IDENTITIES, 502);
    within(seconds(80), "an answer waits for a check", async || {
        assert_eq!(outcome(&look_up(node, "ann").await), "old, remembered");
        node.metric("identity_checks_waiting").await > 0.0
    })
    .await;
    let mut stream = following(node).await;
    shop.flagsmith.store_identities().set("ann", "plan", "pro");
    stream.change().await;
    assert_eq!(outcome(&look_up(node, "ann").await), "for pro, flagsmith");
}

#[tokio::test]
async fn the_guesses_of_a_node_that_dies_are_announced_again_by_the_others() {
    let mut shop = Shop::start(Backend::PerClient).await;
    shop.stop_flagsmith();
    let mut stream = shop.nodes[1].subscribe(CLIENT_KEY).await;
    let mut messages =
        shop.nats.as_ref().unwrap().client().await.subscribe("flagcast.mirror").await.unwrap();
    let before = stream.change().await.time();
    assert_eq!(outcome(&look_up(&shop.nodes[0], "ann").await), "old, guessed");
    let is_told = |it: &[u8]| String::from_utf8_lossy(it).contains(&format!(r#"["{CLIENT_KEY}"]"#));
    eventually("the others are told", async || is_told(&messages.next().await.unwrap().payload))
        .await;
    shop.nodes[0].process.kill();
    shop.flagsmith.recover();
    assert!(stream.change().await.time() > before);
}

#[tokio::test]
async fn an_identity_that_flagsmith_always_fails_on_costs_the_others_nothing() {
    let shop = Shop::start(Backend::Embedded).await;
    let node = &shop.nodes[0];
    shop.flagsmith.on(IDENTITIES, |request| {
        let status = if request.body.is_empty() { 200 } else { 500 };
        Some(answer(status, &json!({ "flags": [] }), &[]))
    });
    let transient = json!({ "identifier": "ghost", "transient": true });
    assert_eq!(outcome(&post(node, &transient).await), "old, guessed");
    let requests = shop.flagsmith.until_requests(IDENTITIES, 4).await;
    assert!(
        requests.iter().all(|it| it.json()["transient"] == true),
        "a check must create no identity"
    );
    for answer in join_all((0..20).map(async |it| look_up(node, &it.to_string()).await)).await {
        assert_eq!(outcome(&answer), "old, flagsmith");
    }
}
