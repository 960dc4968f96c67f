//! Environments whose copy can't give every answer, and `forward`.

use futures_util::future::join_all;
use serde_json::{Value, json};

use super::{Crowd, Held, Shop, look_up, outcome, post, until_switch, with_plan};
use crate::{
    mirror::{IDENTITIES, send},
    support::{
        Backend,
        documents::{feature, push, segment},
        flagsmith::{SERVER_KEY, UpdatedAt},
        seconds,
    },
};

async fn hiding(mode: &str, edit: fn(&mut Value)) -> Shop {
    let hide = |document: &mut Value| {
        document["hide_sensitive_data"] = true.into();
        edit(document);
    };
    Shop::with(Backend::Embedded, hide, |node| node.set("FLAGCAST_FLAGSMITH_IDENTITIES", mode))
        .await
}

#[tokio::test]
async fn with_local_an_unrelated_edit_leaves_a_page_in_the_segments_of_the_traits_that_it_sent() {
    let by_theme = |it: &mut Value| {
        let mut dark = segment("dark", &[feature("banner", true, json!("dark"))]);
        dark["rules"][0]["conditions"][0]["property_"] = "theme".into();
        push(&mut it["project"]["segments"], dark);
    };
    let shop = hiding("local", by_theme).await;
    let crowd = Crowd::log_in(&shop, 3);
    crowd.until_all_hold("dark", "off").await;
    shop.switch("on");
    crowd.until_all_hold("dark", "on").await;
    let answer = look_up(&shop.nodes[0], "user-0").await;
    assert_eq!(
        (outcome(&answer).as_str(), &answer.json()["traits"]),
        ("dark, remembered", &json!([]))
    );
    assert_eq!(shop.flagsmith.requests(IDENTITIES).len(), 0);
}

#[tokio::test]
async fn flagsmiths_flags_are_kept_through_an_unrelated_edit_and_no_trait_is_shown() {
    let shop = hiding("auto", |_| {}).await;
    let node = &shop.nodes[0];
    shop.stored.set("ann", "plan", "pro");
    assert_eq!(outcome(&look_up(node, "ann").await), "for pro, flagsmith");
    send(node, "POST", IDENTITIES, SERVER_KEY, &with_plan("bob", "pro")).await;

    shop.flagsmith.refuse(IDENTITIES, 502);
    shop.switch("on");
    until_switch(node, "on").await;
    for (user, expected) in [("ann", "for pro, remembered"), ("bob", "for pro, guessed")] {
        let answer = look_up(node, user).await;
        assert_eq!((outcome(&answer).as_str(), &answer.json()["traits"]), (expected, &json!([])));
        assert!(answer.body.contains(r#""on""#));
    }
    assert_eq!(outcome(&post(node, &with_plan("ann", "free")).await), "old, guessed");
    let log = node.process.log();
    let warnings: Vec<_> = log.lines().filter(|it| it.contains("hide_sensitive_data")).collect();
    assert!(matches!(warnings[..], [line] if line.contains("FLAGCAST_SPREAD")), "{warnings:?}");
}

#[tokio::test]
async fn flags_that_were_passed_on_from_flagsmiths_cache_are_announced_again_once_that_has_expired()
{
    join_all(["auto", "forward"].map(async |mode| {
        let shop = hiding(mode, |_| {}).await;
        let (crowd, node) = (Crowd::log_in(&shop, 3), &shop.nodes[0]);
        crowd.until_all_hold("for pro", "off").await;
        shop.stored.cache(Some(shop.flagsmith.document()));
        let asked = shop.flagsmith.requests(IDENTITIES).len();
        shop.flagsmith.edit(UpdatedAt::Moves, |it| {
            it["project"]["segments"][0]["feature_states"][0]["feature_state_value"] = "new".into();
        });
        shop.flagsmith.until_requests(IDENTITIES, asked + 3).await;
        // As long as the real one's caches last.
        tokio::time::sleep(seconds(60)).await;
        crowd.until_all_hold("for pro", "off").await;
        shop.stored.cache(None);
        crowd.until_all_hold("new", "off").await;
        assert_eq!(node.metric("mirror_repeats_total").await, 1.0, "{mode}");
    }))
    .await;
}

#[tokio::test]
async fn an_answer_that_lacks_a_backends_waiting_write_is_not_kept_as_sure() {
    let shop = hiding("auto", |it| it["allow_client_traits"] = false.into()).await;
    let (node, mut held, free) =
        (&shop.nodes[0], Held::requests_with(&shop, "free"), with_plan("ann", "free"));
    shop.stored.set("ann", "plan", "pro");
    tokio::join!(send(node, "POST", IDENTITIES, SERVER_KEY, &free), async {
        held.until_one().await;
        assert_eq!(outcome(&look_up(node, "ann").await), "old, guessed");
        held.release();
    });
    shop.stop_flagsmith();
    assert!(outcome(&look_up(node, "ann").await).starts_with("old"));
}

#[tokio::test]
async fn requests_that_overlap_with_other_transient_traits_each_get_their_own_answer() {
    let shop = hiding("auto", |_| {}).await;
    let [pro, free] = ["pro", "free"].map(|plan| {
        let mut request = with_plan("ann", plan);
        request["traits"][0]["transient"] = true.into();
        request
    });
    let (node, mut held) = (&shop.nodes[0], Held::requests_with(&shop, "pro"));
    let (first, ()) = tokio::join!(post(node, &pro), async {
        held.until_one().await;
        assert_eq!(outcome(&post(node, &free).await), "old, flagsmith");
        held.release();
    });
    assert_eq!(outcome(&first), "for pro, flagsmith");
    assert_eq!(shop.flagsmith.requests(IDENTITIES).len(), 2);
}
