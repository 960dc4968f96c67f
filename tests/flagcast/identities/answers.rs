//! Flagsmith supplies the traits, and the copy decides the flags.

use futures_util::future::join_all;
use serde_json::{Value, json};

use super::{Crowd, Held, Shop, look_up, outcome, post, until_remembered, until_switch, with_plan};
use crate::{
    mirror::{IDENTITIES, following, get, send, time_of, value_of},
    support::{
        Backend,
        documents::{feature, push, segment},
        flag_api::answer,
        flagsmith::{CLIENT_KEY, Outage, SERVER_KEY},
    },
};

#[tokio::test]
async fn a_trait_that_a_backend_sets_counts_in_the_next_request_and_flagsmiths_body_is_passed_on() {
    let shop = Shop::start(Backend::Embedded).await;
    let node = &shop.nodes[0];
    assert_eq!(outcome(&look_up(node, "ann").await), "old, flagsmith");
    shop.stored.set("ann", "plan", "pro");
    let answer = look_up(node, "ann").await;
    assert_eq!(outcome(&answer), "for pro, flagsmith");
    assert_eq!(answer.json()["traits"][0]["id"], 1);
    let one = get(node, &format!("{IDENTITIES}?identifier=ann&feature=banner"), CLIENT_KEY).await;
    assert_eq!(one.json()["feature_state_value"], "for pro");
    let none = get(node, &format!("{IDENTITIES}?identifier=ann&feature=other"), CLIENT_KEY).await;
    assert_eq!(none.status, 404);
    assert_eq!(node.metric(r#"identity_answers_total{traits="flagsmith"}"#).await, 4.0);
}

#[tokio::test]
async fn an_answer_from_flagsmiths_cache_gets_the_copys_flags() {
    let shop = Shop::start(Backend::Embedded).await;
    let crowd = Crowd::log_in(&shop, 5);
    crowd.until_all_hold("for pro", "off").await;
    shop.stored.cache(Some(shop.flagsmith.document()));
    shop.switch("on");
    crowd.until_all_hold("for pro", "on").await;
}

#[tokio::test]
async fn an_answer_has_the_time_of_the_copy_that_it_agrees_with() {
    for mode in ["auto", "forward"] {
        let set_mode =
            |node: crate::support::node::Setup| node.set("FLAGCAST_FLAGSMITH_IDENTITIES", mode);
        let shop = Shop::with(Backend::Embedded, |_| {}, set_mode).await;
        let node = &shop.nodes[0];
        let announced = node.subscribe(CLIENT_KEY).await.change().await.time();
        assert_eq!(time_of(&post(node, &with_plan("ann", "pro")).await), announced, "{mode}");

        let mut stream = following(node).await;
        shop.stored.cache(Some(shop.flagsmith.document()));
        shop.switch("on");
        let (announced, answer) = (stream.change().await.time(), look_up(node, "ann").await);
        let is_new = value_of("kill_switch", &answer.json()["flags"]) == "on";
        assert_eq!((is_new, time_of(&answer) >= announced), (mode == "auto", mode == "auto"));
    }
}

#[tokio::test]
async fn an_edit_during_the_wait_is_in_the_answer() {
    let shop = Shop::start(Backend::Embedded).await;
    shop.stored.cache(Some(shop.flagsmith.document()));
    let mut held = Held::requests_with(&shop, "ann");
    let (answer, ()) = tokio::join!(look_up(&shop.nodes[0], "ann"), async {
        held.until_one().await;
        shop.switch("on");
        until_switch(&shop.nodes[0], "on").await;
        held.release();
    });
    assert_eq!(value_of("kill_switch", &answer.json()["flags"]), "on");
}

#[tokio::test]
async fn no_failure_of_flagsmith_fails_a_refetch_and_only_its_400_and_413_are_passed_on() {
    let shop = Shop::start(Backend::Embedded).await;
    let node = &shop.nodes[0];
    shop.stored.set("ann", "plan", "pro");
    look_up(node, "ann").await;
    let outages = [
        (500, "{}"),
        (502, "<html>"),
        (200, "<html>"),
        (200, "{}"),
        (403, "{}"),
        (404, "{}"),
        (401, "{}"),
    ];
    let outages = outages.map(|(status, body)| Outage::status(status, body));
    for outage in outages.into_iter().chain([Outage::Hangs]) {
        shop.flagsmith.fail(outage);
        assert_eq!(outcome(&look_up(node, "ann").await), "for pro, remembered");
        assert_eq!(outcome(&post(node, &with_plan("bob", "pro")).await), "for pro, request");
    }

    let shop = Shop::start(Backend::Embedded).await;
    for status in [400, 413] {
        shop.flagsmith
            .on(IDENTITIES, move |_| Some(answer(status, &json!({ "traits": "no" }), &[])));
        let refusal = post(&shop.nodes[0], &with_plan("ann", "pro")).await;
        assert_eq!((refusal.status, refusal.json()), (status, json!({ "traits": "no" })));
    }
    shop.stop_flagsmith();
    shop.flagsmith.refuse(IDENTITIES, 429);
    assert_eq!(outcome(&look_up(&shop.nodes[0], "ann").await), "old, guessed");
}

#[tokio::test]
async fn only_what_flagsmith_stores_is_remembered() {
    let transient = json!({ "trait_key": "plan", "trait_value": "pro", "transient": true });
    let (pro, mut whole) = (with_plan("ann", "pro"), with_plan("ann", "pro"));
    whole["transient"] = true.into();
    let no_setting: fn(&mut Value) = |_| {};
    let cases = [
        (no_setting, json!({ "identifier": "ann", "traits": [transient] }), "for pro"),
        (no_setting, whole, "for pro"),
        (
            |it| it["project"]["organisation"] = json!({ "persist_trait_data": false }),
            pro.clone(),
            "for pro",
        ),
        (|it| it["allow_client_traits"] = false.into(), pro, "old"),
    ];
    join_all(cases.map(async |(setting, request, banner)| {
        let shop = Shop::with(Backend::Embedded, setting, |node| node).await;
        let node = &shop.nodes[0];
        look_up(node, "ann").await;
        assert_eq!(outcome(&post(node, &request).await), format!("{banner}, flagsmith"));
        shop.stop_flagsmith();
        assert_eq!(outcome(&post(node, &request).await), format!("{banner}, remembered"));
        assert_eq!(outcome(&look_up(node, "ann").await), "old, remembered");
        assert_eq!(shop.stored.get("ann", "plan"), Value::Null);
    }))
    .await;
}

#[tokio::test]
async fn a_trait_that_would_make_flagsmith_fail_counts_and_the_others_are_stored() {
    let shop = Shop::start(Backend::Embedded).await;
    let mut request = with_plan("ann", "pro");
    push(&mut request["traits"], json!({ "trait_key": "seen_at", "trait_value": 1_u64 << 40 }));
    assert_eq!(outcome(&post(&shop.nodes[0], &request).await), "for pro, flagsmith");
    assert_eq!(shop.stored.get("ann", "plan"), "pro");
}

#[tokio::test]
async fn a_server_only_feature_never_reaches_a_client_from_memory_or_from_flagsmith() {
    let secret = |it: &mut Value| {
        push(&mut it["feature_states"], feature("secret_", true, json!("s3cret")));
        it["project"]["server_key_only_feature_ids"] = json!([7]);
    };
    let shop = Shop::with(Backend::Embedded, secret, |node| node).await;
    for _ in 0..2 {
        for (key, is_shown) in [(SERVER_KEY, true), (CLIENT_KEY, false)] {
            let answer =
                send(&shop.nodes[0], "POST", IDENTITIES, key, &with_plan("ann", "pro")).await;
            assert_eq!(answer.body.contains("s3cret"), is_shown);
        }
        shop.stop_flagsmith();
    }
}

#[tokio::test]
async fn counted_patterns_match_and_flagsmith_decides_a_rule_that_the_engine_cannot_read() {
    let with_condition = |operator: &str, value: &str| {
        let mut segment = segment("rule", &[feature("banner", true, json!("matched"))]);
        segment["rules"][0]["conditions"][0] =
            json!({ "property_": "plan", "operator": operator, "value": value });
        move |document: &mut Value| document["project"]["segments"] = json!([segment])
    };
    for (pattern, text) in
        [(r"\w{3,255}", "ann"), (r"[\w.+-]{1,64}@[\w.-]{1,255}", "ann@example.com")]
    {
        let shop = Shop::with(Backend::Embedded, with_condition("REGEX", pattern), |it| it).await;
        shop.stop_flagsmith();
        assert_eq!(
            outcome(&post(&shop.nodes[0], &with_plan("ann", text)).await),
            "matched, request"
        );
    }
    for (operator, value) in [("SOUNDS_LIKE", "pro"), ("REGEX", "(?<")] {
        let shop = Shop::with(Backend::Embedded, with_condition(operator, value), |it| it).await;
        let node = &shop.nodes[0];
        assert_eq!(outcome(&post(node, &with_plan("ann", value)).await), "matched, flagsmith");
        shop.stop_flagsmith();
        assert_eq!(outcome(&post(node, &with_plan("bob", value)).await), "old, guessed");
        assert_eq!(node.process.log().matches("flagcast can't evaluate").count(), 1);
    }
}

#[tokio::test]
async fn made_up_identifiers_stay_within_the_memory_and_leave_those_in_use() {
    let small = |node: crate::support::node::Setup| node.set("FLAGCAST_IDENTITY_MEMORY", "64KiB");
    let shop = Shop::with(Backend::Embedded, |_| {}, small).await;
    let node = &shop.nodes[0];
    shop.stored.set("ann", "plan", "pro");
    for _ in 0..2 {
        look_up(node, "ann").await;
    }
    until_remembered(&shop.nodes, 1).await;
    for number in 0..500 {
        look_up(node, &format!("made-up-{number}")).await;
    }
    assert!(node.metric("identity_memory_bytes").await <= 65_536.0);
    shop.stop_flagsmith();
    assert_eq!(outcome(&look_up(node, "ann").await), "for pro, remembered");
    assert_eq!(outcome(&look_up(node, "made-up-0").await), "old, guessed");
}
