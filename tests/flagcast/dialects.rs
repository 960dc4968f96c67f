//! One change reaches each kind of client in its own words.

use serde_json::{Value, json};

use crate::support::{Backend, Install, Item, Node, Stream, Transport, stream::Event};

pub const CONFIG: &str = "[environments.env]\nname = 'production'\nkeys = ['key']\n";
pub const FLIPSWITCH: &str = "/api/v1/flags/events?api_key=key";
pub const FEATURE_SIGNALS: &str = "/v1/stream/production?api_key=key";
pub const OFREP: &str = "/ofrep/v1/environments/env/events";
const LATEST: &str = "/sse/environments/env/latest";

on_each!(embedded: Embedded, per_client: PerClient, shared: Shared; [
    each_dialect_says_what_it_can_of_a_change,
    a_new_client_refetches_once_unless_its_id_is_current,
    every_flag_of_a_burst_is_named_in_order,
    pollers_get_the_greatest_time_and_an_etag,
]);

async fn install(backend: Backend) -> Install {
    Install::with(backend, |node| node.config(CONFIG).set("FLAGCAST_HEARTBEAT", "1s")).await
}

/// Past the event that tells it to refetch everything.
pub async fn following(node: &Node, path: &str) -> Stream {
    let mut stream = node.stream(path).await;
    stream.change().await;
    stream
}

fn said(event: Event) -> (String, Value) {
    (event.name.clone(), event.json())
}

fn flag_update(flag_id: &str, action: &str) -> (String, Value) {
    (
        "flag-update".into(),
        json!({ "type": "flag_update", "env_id": "env", "flag_id": flag_id, "action": action }),
    )
}

async fn each_dialect_says_what_it_can_of_a_change(backend: Backend) {
    let install = install(backend).await;
    let mut flipswitch = following(&install, FLIPSWITCH).await;
    let mut signals = following(&install, FEATURE_SIGNALS).await;
    let mut ofrep = following(&install, OFREP).await;
    let awkward = "a\"\\\n\ndata: <b>\u{2028}é";
    let cases = [
        (
            json!({ "flag_key": "dark", "flag_id": 7, "action": "UPDATE" }),
            ("flagKey", "dark"),
            ("7", "UPDATE"),
        ),
        (json!({ "flag_id": "f1" }), ("reason", "segment-modified"), ("f1", "upsert")),
        (json!({ "reason": "api-key-rotated" }), ("reason", "api-key-rotated"), ("", "upsert")),
        (
            json!({ "flag_key": awkward, "action": awkward }),
            ("flagKey", awkward),
            (awkward, awkward),
        ),
    ];
    // Each is older than the one before.
    for (time, (fields, (field, text), (flag_id, action))) in (1..=9).rev().zip(cases) {
        let id = install.publisher().announce("env", time, fields).await;
        let events = [flipswitch.change().await, signals.change().await, ofrep.change().await];
        assert!(events.iter().all(|event| event.id == id && !event.data.contains('\u{2028}')));
        let name = if field == "flagKey" { "flag-updated" } else { "config-updated" };
        let expected = [
            (
                name.into(),
                json!({ field: text, "timestamp": format!("1970-01-01T00:00:0{time}.000Z") }),
            ),
            flag_update(flag_id, action),
            ("message".into(), json!({ "type": "refetchEvaluation", "lastModified": 9 })),
        ];
        assert_eq!(events.map(said), expected);
    }
    // Every event costs the flag API a refetch, so none is repeated.
    for _ in 0..3 {
        assert!(matches!(flipswitch.item().await, Item::Event(event) if event.name == "heartbeat"));
        assert_eq!(ofrep.events_until_heartbeat().await, []);
    }
}

async fn a_new_client_refetches_once_unless_its_id_is_current(backend: Backend) {
    let install = install(backend).await;
    let first_events = async |path, id: &str| {
        let mut stream = install.open(Transport::Http2, path, &[("last-event-id", id)]).await;
        let mut events = stream.events_until_heartbeat().await;
        if path == FEATURE_SIGNALS {
            assert_eq!(said(events.remove(0)), ("connected".into(), json!({ "env_id": "env" })));
            // Its repeat is due at about the time of the heartbeat.
            events.dedup();
        }
        events
    };
    let mut known = String::new();
    for has_changed in [false, true] {
        if has_changed {
            install.announce("env", 1, json!({ "flag_key": "dark", "reason": "other" })).await;
        }
        let events = [FLIPSWITCH, FEATURE_SIGNALS, OFREP].map(|path| first_events(path, &known));
        let events = futures_util::future::join_all(events).await.concat();
        let [flipswitch, signals, ofrep] = events.try_into().unwrap();
        assert_eq!(
            (&*flipswitch.name, &flipswitch.json()["reason"]),
            ("config-updated", &json!("segment-modified"))
        );
        assert_eq!(said(signals), flag_update("", "upsert"));
        assert_eq!(ofrep.json()["type"], "refetchEvaluation");
        known = ofrep.id;
        for path in [FLIPSWITCH, FEATURE_SIGNALS, OFREP] {
            assert_eq!(first_events(path, &known).await, []);
        }
    }
}

async fn every_flag_of_a_burst_is_named_in_order(backend: Backend) {
    let install = install(backend).await;
    let mut stream = following(&install, FEATURE_SIGNALS).await;
    for flag in 0..60 {
        install.publisher().announce("env", 1, json!({ "flag_id": flag })).await;
    }
    for flag in 0..60 {
        assert_eq!(said(stream.change().await), flag_update(&flag.to_string(), "upsert"));
    }
}

async fn pollers_get_the_greatest_time_and_an_etag(backend: Backend) {
    let install = install(backend).await;
    install.get(LATEST).await.assert_error(404, "no_change", "no change yet");
    install.publisher().publish("env", "20.000001").await;
    let id = install.publisher().publish("env", 10).await;

    let answer = install.get(LATEST).await;
    assert_eq!(answer.json(), json!({ "updated_at": 20.000001, "id": id }));
    let tag = answer.headers["etag"].to_str().unwrap();
    for spelling in [tag, &format!("\"other\", W/{tag}")] {
        let unchanged = install.get_with(LATEST, ("if-none-match", spelling)).await;
        assert_eq!((unchanged.status, &*unchanged.body), (304, ""));
    }
    install.publisher().publish("env", 30).await;
    assert_eq!(install.get_with(LATEST, ("if-none-match", tag)).await.json()["updated_at"], 30.0);
}

#[tokio::test]
async fn a_client_far_behind_gets_one_event_that_covers_the_rest() {
    let install = install(Backend::Embedded).await;
    let connection = install.http2(0).await.unwrap();
    let request = http::Request::get(FEATURE_SIGNALS).body(bytes::Bytes::new()).unwrap();
    let mut stream = Stream::from(connection.request(request).await.unwrap());
    let mut last = String::new();
    for flag in 0..100 {
        last = install.announce("env", 1, json!({ "flag_id": flag })).await;
    }
    connection.set_window(65_535);
    let event = stream.change().await;
    assert_eq!((event.id.clone(), said(event)), (last, flag_update("", "upsert")));
}

#[tokio::test]
async fn details_that_are_too_long_or_not_text_are_refused_by_name() {
    let node = Node::embedded().start().await;
    for field in ["flag_key", "flag_id", "action", "reason", "org_id"] {
        node.announce("env", 1, json!({ field: "é".repeat(128) })).await;
        for (value, cause) in [(json!("é".repeat(129)), "258 bytes"), (json!(["a"]), "is not text")]
        {
            let body = json!({ "updated_at": 1, field: value }).to_string();
            let answer = node.send(crate::support::client::change("env", body)).await;
            answer.assert_error(400, "invalid_body", field);
            answer.assert_error(400, "invalid_body", cause);
        }
    }
}

#[tokio::test]
async fn a_flag_key_in_a_legacy_encoding_is_refused_rather_than_garbled() {
    let node = Node::embedded().start().await;
    let send = |body: &'static [u8]| node.send(crate::support::client::change("env", body));
    send(b"{\"updated_at\": 1, \"flag_key\": \"caf\xe9\"}").await.assert_error(
        400,
        "invalid_body",
        "UTF-8",
    );
    assert_eq!(send(b"{\"updated_at\": 1, \"unknown\": \"caf\xe9\"}").await.status, 200);
    node.announce("env", 1, json!({ "flag_key": "\u{fffd}" })).await;
}

#[tokio::test]
async fn publishing_to_a_name_rather_than_a_key_is_warned_of() {
    let node = Node::embedded().config(CONFIG).start().await;
    node.publish("env", 1).await;
    assert!(!node.process.log().contains("publish to its key"));
    node.publish("production", 1).await;
    node.process.logs("publish to its key").await;
}

#[tokio::test]
async fn featuresignals_clients_hear_of_a_fresh_change_twice_since_its_api_may_lag() {
    let node = Node::embedded().config(CONFIG).set("FLAGCAST_HEARTBEAT", "3s").start().await;
    let mut open = following(&node, FEATURE_SIGNALS).await;
    let id = node.announce("env", 1, json!({ "flag_id": "dark" })).await;
    let mut late = node.stream(FEATURE_SIGNALS).await;
    let count = async |stream: &mut Stream| {
        stream.events_until_heartbeat().await.iter().filter(|it| it.id == id).count()
    };
    assert_eq!(tokio::join!(count(&mut open), count(&mut late)), (2, 2));
    assert_eq!(count(&mut node.stream(FEATURE_SIGNALS).await).await, 1);
}
