//! An operator's mistake neither opens an environment nor silences one.

use std::{
    fs,
    io::Write,
    time::{Duration, Instant},
};

use crate::support::{FlagApi, Item, Node, Stream, seconds};

const START: &str = "[environments.env]\nname = 'production'\n";
const REST: &str = "private = true\nkeys = ['key']\n";
const OPEN_ROUTE: &str = "/sse/environments/env/stream";

async fn private_node() -> (Node, Stream) {
    let node = Node::embedded().config(&[START, REST].concat()).start().await;
    let stream = node.stream(&format!("{OPEN_ROUTE}?token=key")).await;
    (node, stream)
}

async fn check_it_stays_private(node: &Node, stream: &mut Stream, span: Duration) {
    let until = Instant::now() + span;
    while Instant::now() < until {
        assert_eq!(node.get("/sse/environments/env/latest").await.status, 401);
        let id = node.publish("env", 1).await;
        assert_eq!(stream.change().await.id, id);
        tokio::time::sleep(seconds(1) / 20).await;
    }
}

#[tokio::test]
async fn a_file_that_a_program_is_still_writing_changes_nothing() {
    let (node, mut stream) = private_node().await;
    let mut file = fs::File::create(node.setup.config_path()).unwrap();
    for (part, pause) in [("", 3), (START, 8), (REST, 2)] {
        file.write_all(part.as_bytes()).unwrap();
        check_it_stays_private(&node, &mut stream, seconds(pause)).await;
    }
    assert_eq!(node.metric("reloads_failed_total").await, 0.0);
}

#[tokio::test]
async fn a_file_that_is_left_empty_or_is_written_in_steps_changes_nothing() {
    let (node, mut stream) = private_node().await;
    for (text, pause) in [(START, 3), ("", 3), (START, 3), (&[START, REST].concat(), 1)] {
        fs::write(node.setup.config_path(), text).unwrap();
        check_it_stays_private(&node, &mut stream, seconds(pause)).await;
    }
    node.process.logs("the file is empty").await;
}

#[tokio::test]
async fn private_and_a_key_can_still_be_taken_away_in_place() {
    let (node, mut stream) = private_node().await;
    fs::write(node.setup.config_path(), START).unwrap();
    assert_eq!(stream.ending().await, Item::End);
    node.stream(OPEN_ROUTE).await;
}

#[tokio::test]
async fn a_node_that_starts_while_its_file_is_written_waits_for_it() {
    let setup = Node::embedded().config("");
    let mut file = fs::File::create(setup.config_path()).unwrap();
    let writing = async move {
        tokio::time::sleep(seconds(2)).await;
        file.write_all([START, REST].concat().as_bytes()).unwrap();
    };
    let asking = async { setup.start().await.get("/sse/environments/env/latest").await.status };
    assert_eq!(tokio::join!(asking, writing).0, 401);
}

#[tokio::test]
async fn a_config_from_a_pipe_is_read_once_and_kept() {
    let script = format!(r#"exec "$@" --config <(echo "{START}{REST}")"#);
    let node = Node::embedded().under(&["bash", "-c", &script, "bash"]).start().await;
    let mut stream = node.stream(&format!("{OPEN_ROUTE}?token=key")).await;
    check_it_stays_private(&node, &mut stream, seconds(3)).await;
}

#[tokio::test]
async fn flagcast_config_file_is_taken_for_flagcast_config() {
    let setup = Node::embedded().config(&[START, REST].concat());
    let (code, log) = setup.clone().set("FLAGCAST_CONFIG_FILE", "other.toml").refusal().await;
    assert!(code == Some(2) && log.contains("name different files"), "{log}");

    let setup = setup.set("FLAGCAST_CONFIG", "").set("FLAGCAST_CONFIG_FILE", "flagcast.toml");
    assert_eq!(setup.start().await.get("/sse/environments/env/latest").await.status, 401);
}

#[tokio::test]
async fn a_variable_that_does_nothing_is_warned_of_and_a_service_link_is_not() {
    let misspelt = [
        ("FLAGCAST_HEARTBEET", "FLAGCAST_HEARTBEAT"),
        ("FLAGCAST_LISTEN_ADDR", "LISTEN_ADDR"),
        ("FLAGCAST_MAX_STREAM_AGE", "MAX_STREAM_AGE"),
        ("NATS_CREDENTIALS", "NATS_CREDS"),
        ("NATS_URLS", "NATS_URL"),
        ("flagcast_config", "FLAGCAST_CONFIG"),
    ];
    let harmless = [
        ("FLAGCAST_SERVICE_HOST", "10.0.0.1"),
        ("FLAGCAST_SERVICE_PORT_HTTP", "8088"),
        ("FLAGCAST_PORT", "tcp://10.0.0.1:8088"),
        ("FLAGCAST_NATS_PORT_4222_TCP_ADDR", "10.0.0.2"),
        ("NATS_PORT_4222_TCP", "tcp://10.0.0.2:4222"),
        ("FLAGCAST_URL", "http://localhost:8088"),
        ("FLAGCAST_MOBILE_KEY", "named-in-the-file"),
    ];
    let setup = Node::embedded().config("environments.env.keys = ['env:FLAGCAST_MOBILE_KEY']");
    let setup = misspelt.iter().fold(setup, |setup, (name, _)| setup.set(name, "s3cret"));
    let setup = harmless.iter().fold(setup, |setup, (name, value)| setup.set(name, value));
    let log = setup.set("FLAGCAST_NAMESPACE", "blue").start().await.process.log();
    for (name, nearest) in misspelt {
        let warning = format!("{name} is no setting, and is ignored; the nearest is {nearest}\"");
        assert!(log.contains(&warning), "{warning}\n{log}");
    }
    assert_eq!(log.matches("is no setting").count(), misspelt.len(), "{log}");
    assert!(
        log.contains("FLAGCAST_NAMESPACE does nothing without NATS_URL") && !log.contains("s3cret")
    );
}

#[tokio::test]
async fn a_list_of_environments_takes_names_and_variables() {
    let (receiver, upstream) = tokio::join!(FlagApi::start(), Node::embedded().start());
    let config = format!(
        "[environments.'env:FIRST']\nname = 'production'\n\
         [[sources]]\nkind = 'relay'\nurl = '{}'\nenvironments = ['production', 'env:SECOND']\n\
         [[webhooks]]\nname = 'a'\nurl = '{}/a'\nenvironments = ['production', 'env:SECOND']",
        upstream.url(),
        receiver.url()
    );
    let _node =
        Node::embedded().config(&config).set("FIRST", "k1").set("SECOND", "k2").start().await;
    for (count, key) in (1..).zip(["k1", "k2"]) {
        upstream.publish(key, 1).await;
        assert_eq!(receiver.until_requests("/a", count).await[count - 1].json()["env_id"], key);
    }
}

#[tokio::test]
async fn a_placeholder_is_never_taken_for_a_key_or_a_secret() {
    let hook = "[[webhooks]]\nname = 'a'\nurl = 'http://127.0.0.1:9'\n";
    let in_file = [
        "environments.a.keys = ['${MOBILE_KEY}']",
        "environments.a.keys = ['$MOBILE_KEY']",
        "environments.a.keys = ['env:UNEXPANDED']",
        "environments.'${KEY}'.private = true",
        "environments.a.evaluator = { kind = 'flagsmith', url = 'a', key = '{{ .Values.key }}' }",
        &format!("{hook}secret = '$(SECRET)'"),
        &format!("{hook}environments = ['${{KEY}}']"),
        "[[sources]]\nkind = 'postgres'\nurl = 'postgres://app:${PASSWORD}@db/flags'",
    ];
    let in_file = in_file.map(|text| Node::embedded().config(text).set("UNEXPANDED", "$(KEY)"));
    let in_variables = [
        ("SSE_AUTHENTICATION_TOKEN", "${TOKEN}"),
        ("SSE_AUTHENTICATION_TOKEN_PREVIOUS", "$(TOKEN)"),
        ("FLAGCAST_ADMIN_TOKEN", "%TOKEN%"),
        ("NATS_URL", "nats://me:$(PASSWORD)@127.0.0.1:9"),
    ];
    let in_variables = in_variables.map(|(name, value)| Node::embedded().set(name, value));
    for setup in in_file.into_iter().chain(in_variables) {
        let (code, log) = setup.refusal().await;
        assert!(
            code == Some(2) && log.contains("placeholder") && log.contains("env:NAME"),
            "{log}"
        );
    }
}
