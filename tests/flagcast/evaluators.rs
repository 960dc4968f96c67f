//! Where the values come from: Flagsmith's document, or an OFREP server.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::SeqCst},
};

use futures_util::future::join_all;
use serde_json::{Value, json};

use crate::{
    support::{
        Backend, FlagApi, Node, Socket, TIMEOUT,
        documents::{document, feature, identity, segment, with_variant},
        flag_api::{DOCUMENT, EVALUATE, answer},
        process::{Process, repository, tool},
    },
    values::{config, set_banner, with_banner},
};

/// `ORACLE_SEED` and `ORACLE_DOCUMENTS` make another or a longer run.
#[tokio::test]
async fn results_equal_those_of_flagsmiths_python_sdk() {
    let (node, api) = with_banner(Backend::Embedded, |node| node).await;
    let file = node.setup.dir.path().join("cases.json");
    let mut oracle =
        Process::spawn(tool("python").arg(repository("tests/sdk/flagsmith_oracle.py")).arg(&file));
    assert_eq!(oracle.exit_code(30 * TIMEOUT).await, Some(0));
    let cases: Vec<Value> = serde_json::from_slice(&std::fs::read(file).unwrap()).unwrap();

    let mut watcher = Socket::subscribed(&node, "key", json!({})).await;
    let mut compared = 0;
    for (revision, case) in cases.iter().enumerate() {
        api.serve(DOCUMENT, case["document"].clone(), &[]);
        node.publish("env", 1).await;
        watcher.until_config("revision", revision).await;
        let mut socket = Socket::flags(&node, "key").await;
        for probe in case["probes"].as_array().unwrap() {
            socket.send(json!({ "type": "update-context", "context": probe["context"] })).await;
            let snapshot = socket.expect("snapshot").await;
            assert_eq!(snapshot, probe["snapshot"], "{}\n{}", probe["context"], case["document"]);
            socket.catch_up().await;
            compared += snapshot["flags"].as_object().unwrap().len();
        }
    }
    println!("{compared} flags of {} documents are equal", cases.len());
    assert!(compared > 20_000);
}

#[tokio::test]
async fn a_hidden_flag_is_deleted_and_a_server_only_one_is_never_named() {
    let (node, api) = with_banner(Backend::Embedded, |node| node).await;
    let features = [
        feature("on", true, json!(1)),
        feature("off", false, json!(2)),
        feature("secret", true, json!(3)),
    ];
    let mut document = document(1, &features, &[]);
    document["project"]["server_key_only_feature_ids"] = json!(["secret".len()]);
    document["project"]["hide_disabled_flags"] = true.into();
    api.serve(DOCUMENT, document.clone(), &[]);

    let mut socket = Socket::subscribed(&node, "key", json!({ "user_id": "u" })).await;
    assert_eq!(socket.held, json!({ "flags": { "on": true }, "configs": { "on": 1 } }));
    let deleted = ["flag", "config"]
        .map(|kind| json!({ "type": kind, "kind": kind, "key": "off", "deleted": true }));
    assert_eq!(socket.expect("diff").await["changes"], json!(deleted));

    // The environment's word comes before the project's.
    document["hide_disabled_flags"] = false.into();
    api.serve(DOCUMENT, document, &[]);
    node.publish("env", 1).await;
    assert!(!socket.expect("diff").await.to_string().contains("secret"));
    assert_eq!(socket.held["flags"], json!({ "on": true, "off": false }));
}

#[tokio::test]
async fn later_pages_add_identity_overrides() {
    let (node, api) = with_banner(Backend::Embedded, |node| node).await;
    api.on(DOCUMENT, |seen| {
        let own = json!({ "identifier": "vip", "identity_features": [feature("banner", true, json!("own"))] });
        let link = format!("<{DOCUMENT}?page_id=a%2Cb>; rel=\"next\"");
        Some(match seen.uri.query() {
            Some("page_id=a%2Cb") => answer(200, &json!({ "identity_overrides": [own] }), &[]),
            _ => answer(200, &document(1, &[feature("banner", true, json!("old"))], &[]), &[("link", &link)]),
        })
    });
    assert_eq!(
        Socket::subscribed(&node, "key", json!({ "user_id": "vip" })).await.held["configs"]["banner"],
        "own"
    );
}

#[tokio::test]
async fn a_document_older_than_the_change_is_used_and_fetched_again() {
    let (node, api) = with_banner(Backend::Embedded, |node| node).await;
    let mut socket = Socket::subscribed(&node, "key", json!({})).await;
    set_banner(&api, 2, "cached");
    node.publish("env", 3).await;
    socket.until_config("banner", "cached").await;
    set_banner(&api, 3, "new");
    socket.until_config("banner", "new").await;
}

#[tokio::test]
async fn a_periodic_fetch_heals_a_change_that_nobody_announced() {
    let api = FlagApi::start().await;
    set_banner(&api, 1, "old");
    let node = Node::embedded()
        .config(&config(&api, "flagsmith").replace(" }", ", refresh = '1s' }"))
        .start()
        .await;
    let mut socket = Socket::subscribed(&node, "key", json!({})).await;
    set_banner(&api, 1, "new");
    socket.until_config("banner", "new").await;
}

#[tokio::test]
async fn after_a_quiet_time_the_document_is_fetched_if_and_only_if_it_changed() {
    let (node, api) = with_banner(Backend::Embedded, |node| node).await;
    for _ in 0..5 {
        drop(Socket::subscribed(&node, "key", json!({})).await);
        node.until_metric("environments", 0).await;
    }
    assert_eq!(api.requests(DOCUMENT).len(), 1);
    set_banner(&api, 2, "new");
    node.publish("env", 2).await;
    assert_eq!(Socket::subscribed(&node, "key", json!({})).await.held["configs"]["banner"], "new");
}

#[tokio::test]
async fn with_nothing_to_serve_a_subscribe_gets_an_error_and_later_its_snapshot() {
    let broken = [
        Some(answer(401, &Value::Null, &[])),
        Some(answer(200, &json!({ "api_key": 5 }), &[])),
        None,
    ];
    join_all(broken.map(async |response| {
        let (node, api) = with_banner(Backend::Embedded, |node| node).await;
        api.on(DOCUMENT, move |_| response.clone());
        let mut socket = Socket::flags(&node, "key").await;
        socket.send(json!({ "type": "subscribe" })).await;
        assert_eq!(socket.expect("error").await["code"], "flag_api_unavailable");
        socket.ping().await;
        set_banner(&api, 1, "new");
        assert_eq!(socket.expect("snapshot").await["configs"]["banner"], "new");
        assert!(
            node.process.log().contains("the flag API fails")
                && !node.process.log().contains("s3cret")
        );
    }))
    .await;
}

#[tokio::test]
async fn an_ofrep_server_is_asked_once_for_each_distinct_context() {
    let (api, limit) = (FlagApi::start().await, Arc::new(AtomicU64::new(1)));
    let shared = Arc::clone(&limit);
    api.on(EVALUATE, move |seen| {
        let (context, limit) = (&seen.json()["context"], shared.load(SeqCst));
        let flags = json!([
            { "key": "who", "value": context["targetingKey"] },
            { "key": "pro", "value": context["plan"] == "pro" },
            { "key": "limits", "value": { "rpm": limit } },
            { "key": "broken", "errorCode": "PARSE_ERROR" },
            { "key": "unset", "reason": "DISABLED" },
        ]);
        Some(answer(if limit == 0 { 500 } else { 200 }, &json!({ "flags": flags }), &[]))
    });
    let node = Node::embedded().config(&config(&api, "ofrep")).start().await;
    let contexts = [
        json!({}),
        json!({ "user_id": "a", "plan": "pro" }),
        json!({ "custom": { "plan": "pro" }, "user_id": "a" }),
    ];
    let subscribing = contexts
        .iter()
        .cycle()
        .take(30)
        .map(|context| Socket::subscribed(&node, "key", context.clone()));
    let mut sockets = join_all(subscribing).await;
    assert_eq!(
        sockets[0].held,
        json!({ "flags": { "pro": false }, "configs": { "who": "anonymous", "limits": { "rpm": 1 } } })
    );
    assert_eq!(
        (&sockets[2].held["flags"]["pro"], &sockets[2].held["configs"]["who"]),
        (&json!(true), &json!("a"))
    );

    let before = api.requests(EVALUATE).len();
    limit.store(2, SeqCst);
    node.publish("env", 1).await;
    join_all(sockets.iter_mut().map(|socket| socket.until_config("limits", json!({ "rpm": 2 }))))
        .await;
    assert_eq!(api.requests(EVALUATE).len() - before, 2);

    limit.store(0, SeqCst);
    node.publish("env", 2).await;
    node.until_metric("evaluators_down", 1).await;
    sockets[0].ping().await;
    limit.store(3, SeqCst);
    join_all(sockets.iter_mut().map(|socket| socket.until_config("limits", json!({ "rpm": 3 }))))
        .await;
}

#[tokio::test]
async fn an_ofrep_server_that_hangs_has_sixteen_requests_open_at_most() {
    let api = FlagApi::start().await;
    api.on(EVALUATE, |_| None);
    let node = Node::embedded().config(&config(&api, "ofrep")).start().await;
    join_all((0..40).map(async |user| {
        let mut socket = Socket::flags(&node, "key").await;
        socket.send(json!({ "type": "subscribe", "context": { "user_id": user } })).await;
        socket.expect("error").await;
        socket
    }))
    .await;
    assert_eq!(api.requests(EVALUATE).len(), 16);
}

#[tokio::test]
async fn a_client_whose_context_the_ofrep_server_refuses_is_told() {
    let api = FlagApi::start().await;
    api.serve(EVALUATE, json!({ "flags": [] }), &[]);
    let node = Node::embedded().config(&config(&api, "ofrep")).start().await;
    let mut socket = Socket::subscribed(&node, "key", json!({ "groups": ["a", { "b": 1 }] })).await;
    assert_eq!(api.requests(EVALUATE)[0].json()["context"]["groups"], json!(["a", { "b": 1 }]));

    api.refuse(EVALUATE, 400);
    node.publish("env", 1).await;
    assert_eq!(socket.expect("error").await["code"], "context_refused");
    api.serve(EVALUATE, json!({ "flags": [{ "key": "a", "value": 1 }] }), &[]);
    node.publish("env", 2).await;
    socket.until_config("a", 1).await;
}

#[tokio::test]
async fn a_flag_api_that_nobody_needs_does_not_count_as_down() {
    let (node, api) = with_banner(Backend::Embedded, |node| node).await;
    api.refuse(DOCUMENT, 500);
    let socket = Socket::flags(&node, "key").await;
    node.until_metric("evaluators_down", 1).await;
    drop(socket);
    node.until_metric("evaluators_down", 0).await;
}

/// A node evaluates again only if an edit can move a client to another outcome.
#[tokio::test]
async fn after_each_kind_of_edit_a_connected_client_has_what_a_new_one_gets() {
    let (node, api) = with_banner(Backend::Embedded, |node| node).await;
    let [a, b] = [("a", 1), ("bb", 2)].map(|(name, value)| feature(name, true, json!(value)));
    let mut split = with_variant(feature("ccc", true, json!("control")), "variant");
    split["multivariate_feature_state_values"][0]["percentage_allocation"] = 50.into();
    let overrides = |value| [feature("a", true, json!(value))];
    let segments = [segment("pro", &overrides("for pro")), segment("none", &overrides("for none"))];
    let mut document = document(1, &[feature("revision", true, json!(0)), a, b, split], &segments);
    document["identity_overrides"] = json!([identity("u0", &[feature("bb", true, json!("own"))])]);
    let first = "/project/segments/0/rules/0/conditions/0";
    let second = "/project/segments/1/rules/0/conditions/0";
    let reading = |path, value| json!({ "property_": path, "operator": "EQUAL", "value": value });
    // Each with whether it changes what some client gets.
    let edits = [
        ("/feature_states/2/enabled", json!(false), true),
        ("/feature_states/2/feature_state_value", json!("new"), true),
        ("/project/segments/0/feature_states/0/feature_state_value", json!("new"), true),
        ("/feature_states/3/django_id", json!(77), true),
        (
            "/feature_states/3/multivariate_feature_state_values/0/percentage_allocation",
            json!(10),
            true,
        ),
        ("/api_key", json!("other-key"), true),
        ("/identity_overrides/0/identifier", json!("u1"), true),
        (&format!("{first}/value"), json!("free"), true),
        ("/allow_client_traits", json!(false), true),
        (second, reading("$.environment.name", "renamed"), false),
        ("/name", json!("renamed"), true),
        ("/allow_client_traits", json!(true), true),
        ("/project/segments/1/feature_states/0/feature_segment", json!({ "priority": 0 }), true),
        (second, json!({ "operator": "PERCENTAGE_SPLIT", "value": "50" }), true),
        ("/project/segments/1/id", json!(99), true),
        ("/project/server_key_only_feature_ids", json!([3]), true),
        ("/hide_disabled_flags", json!(true), true),
        ("/feature_states/2/enabled", json!(true), true),
        ("/feature_states/2/feature/name", json!("b2"), true),
        (second, reading("$.flags.b2.value", "newer"), true),
        ("/feature_states/2/feature_state_value", json!("newer"), true),
    ];

    api.serve(DOCUMENT, document.clone(), &[]);
    node.publish("env", 1).await;
    let connect = || {
        join_all((0..24).map(async |user| {
            let plan = ["pro", "free"][user % 2];
            let context = json!({ "user_id": format!("u{user}"), "plan": plan });
            Socket::subscribed(&node, "key", context).await
        }))
    };
    let values_at = async |sockets: &mut Vec<Socket>, revision: usize| {
        join_all(sockets.iter_mut().map(async |socket| {
            socket.until_config("revision", revision).await;
            let mut held = socket.held.clone();
            held["configs"]["revision"].take();
            held
        }))
        .await
    };
    let mut connected = connect().await;
    let mut before = values_at(&mut connected, 0).await;
    for (revision, (path, value, has_effect)) in (1..).zip(edits) {
        let (parent, field) = path.rsplit_once('/').unwrap();
        match document.pointer_mut(path) {
            Some(old) => *old = value,
            None => document.pointer_mut(parent).unwrap()[field] = value,
        }
        document["feature_states"][0]["feature_state_value"] = revision.into();
        api.serve(DOCUMENT, document.clone(), &[]);
        node.publish("env", 1).await;
        let after = values_at(&mut connected, revision).await;
        assert_eq!(after, values_at(&mut connect().await, revision).await, "{path}");
        assert_eq!(after != before, has_effect, "{path}");
        before = after;
    }
}
