//! Changes that come from a database, from another flagcast, or straight through NATS.

use futures_util::future::join_all;
use serde_json::json;

use crate::{
    dialects::{CONFIG, FEATURE_SIGNALS, following},
    support::{
        Backend, Nats, Node, Stream, TIMEOUT, eventually, examples_in, link::Link,
        postgres::Postgres, proxy::Proxy,
    },
};

/// A table, with the trigger that the docs give for it.
pub fn schema() -> String {
    let trigger = examples_in("sources.md", "sql").remove(0);
    format!("CREATE TABLE flags (id text, key text, env_id text); {trigger}")
}

pub fn listening_to(url: &str) -> String {
    format!("{CONFIG}[[sources]]\nkind = 'postgres'\nurl = '{url}'\nchannel = 'flag_changes'")
}

async fn insert(postgres: &Postgres, flag: &str) {
    postgres.run(&format!("INSERT INTO flags VALUES ('{flag}', 'dark', 'env')")).await;
}

async fn flag(stream: &mut Stream) -> String {
    stream.change().await.json()["flag_id"].as_str().unwrap().into()
}

async fn listener(nodes: &[Node]) -> usize {
    let mut found = None;
    eventually("a node listens", async || {
        let gauges = join_all(nodes.iter().map(|node| node.metric("postgres_listening"))).await;
        found = gauges.iter().position(|gauge| *gauge == 1.0);
        found.is_some()
    })
    .await;
    found.unwrap()
}

#[tokio::test]
async fn three_nodes_make_one_event_of_each_notification_and_cover_every_gap() {
    let (mut nats, mut postgres) = tokio::join!(Nats::start(), Postgres::start());
    postgres.run(&schema()).await;
    let config = listening_to(&postgres.url());
    let mut nodes = join_all(
        [(); 3].map(|()| Node::on(&nats.url(), Backend::PerClient).config(&config).start()),
    )
    .await;
    let first = listener(&nodes).await;
    let clients = Node::on(&nats.url(), Backend::Shared).config(CONFIG).start().await;
    clients.until_status("/sse/environments/env/latest", 200).await;
    let mut stream = following(&clients, FEATURE_SIGNALS).await;

    let flags = ["same", "same", "same", "other"];
    for name in flags {
        insert(&postgres, name).await;
    }
    for name in flags {
        let event = stream.change().await.json();
        assert_eq!((&event["flag_id"], &event["action"]), (&json!(name), &json!("INSERT")));
    }

    postgres.run("DELETE FROM flags WHERE id = 'other'").await;
    assert_eq!(flag(&mut stream).await, "other");

    drop(nodes.remove(first));
    assert_eq!(flag(&mut stream).await, "", "the next listener covers what it may have missed");
    insert(&postgres, "after a death").await;
    assert_eq!(flag(&mut stream).await, "after a death");

    // Each is known only to the node that has its stream.
    let unknown =
        join_all([0, 1].map(|index| nodes[index].subscribe(["new", "newer"][index]))).await;
    postgres.stop().await;
    nodes[0].until_metric("sources_down{kind=\"postgres\"}", 1).await;
    postgres.resume().await;
    for mut stream in unknown {
        stream.change().await;
    }
    assert_eq!(flag(&mut stream).await, "");
    insert(&postgres, "after a restart").await;
    assert_eq!(flag(&mut stream).await, "after a restart");

    nats.servers[0].kill();
    insert(&postgres, "in an outage").await;
    nodes[0].until_status("/readyz", 503).await;
    nats.servers[0].start().await;
    let subject = json!({ "last_by_subj": "flagcast.change.env" });
    eventually("the change is stored", async || {
        use base64::Engine;
        let message = nats.api("STREAM.MSG.GET.flagcast", subject.clone()).await;
        let record =
            base64::prelude::BASE64_STANDARD.decode(message["message"]["data"].as_str().unwrap());
        String::from_utf8(record.unwrap()).unwrap().contains("in an outage")
    })
    .await;
    assert!(["in an outage", ""].contains(&flag(&mut stream).await.as_str()));
    assert!(!nodes[0].process.log().contains("s3cret"));
}

#[tokio::test]
async fn a_database_is_reached_with_as_much_tls_as_its_url_asks_for() {
    let postgres = Postgres::start().await;
    let own = postgres.certificates.path("ca.pem");
    let encrypted = "SELECT FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE ssl AND application_name = 'flagcast'";
    for (query, expected) in
        [("disable", 0), ("require", 1), (&format!("verify-full&sslrootcert={}", own.display()), 1)]
    {
        let url = format!("{}?sslmode={query}", postgres.url());
        let node = Node::embedded().config(&listening_to(&url)).start().await;
        node.until_metric("postgres_listening", 1).await;
        assert_eq!(postgres.run(encrypted).await, expected, "{query}");
    }
    let url = format!("{}?sslmode=verify-full", postgres.url());
    let node = Node::embedded().config(&listening_to(&url)).start().await;
    node.process.logs("UnknownIssuer").await;
}

#[tokio::test]
async fn a_bad_notification_blocks_nothing() {
    let postgres = Postgres::start().await;
    let node = Node::embedded().config(&listening_to(&postgres.url())).start().await;
    node.until_status("/sse/environments/env/latest", 200).await;
    let mut stream = following(&node, FEATURE_SIGNALS).await;
    for payload in
        ["", "{}", r#"{"env_id": "env", "flag_id": []}"#, r#"{"env_id": "env", "flag_id": 7}"#]
    {
        postgres.run(&format!("NOTIFY flag_changes, '{payload}'")).await;
    }
    assert_eq!([flag(&mut stream).await, flag(&mut stream).await], ["", "7"]);
    assert_eq!(node.metric("changes_refused_total{reason=\"invalid\"}").await, 3.0);
}

pub fn relaying(port: u16) -> String {
    format!(
        "[[sources]]\nkind = 'relay'\nurl = '127.0.0.1:{port}'\nenvironments = ['env']\nheartbeat = '1s'"
    )
}

#[tokio::test]
async fn a_relay_passes_on_each_change_once_and_outlives_a_cut_link() {
    let (nats, upstream) =
        tokio::join!(Nats::start(), Node::embedded().set("FLAGCAST_HEARTBEAT", "1s").start());
    let link = Link::to(upstream.port).await;
    let config = relaying(link.port);
    let nodes =
        join_all([(); 2].map(|()| Node::on(&nats.url(), Backend::Shared).config(&config).start()))
            .await;
    let mut stream = nodes[0].subscribe("env").await;
    upstream.until_metric("streams_open", 2).await;

    upstream.publish("env", "10.000001").await;
    assert_eq!(stream.change().await.time(), 10.000001);
    upstream.publish("env", 5).await;
    assert_eq!(stream.change().await.time(), 10.000001);
    upstream.publish("other", 15).await;
    link.swallow();
    upstream.publish("env", 20).await;
    link.heal();
    assert_eq!(stream.change().await.time(), 20.0);
    assert_eq!(nats.changes_kept().await, 3);
}

#[tokio::test]
async fn a_relay_polls_when_streams_do_not_get_through() {
    let upstream = Node::embedded().start().await;
    let proxy = Proxy::nginx(|port| {
        format!(
            "server {{ listen 127.0.0.1:{port}; location / {{ return 403; }}
               location ~ /latest$ {{ proxy_pass {}; }} }}",
            upstream.url()
        )
    })
    .await;
    let node = Node::embedded().config(&relaying(proxy.port)).start().await;
    let mut stream = node.subscribe("env").await;
    for time in [1, 2] {
        upstream.publish("env", time).await;
        stream.reaches(time).await;
    }
}

#[tokio::test]
async fn a_relay_whose_upstream_has_neither_route_counts_as_down() {
    let proxy =
        Proxy::nginx(|port| format!("server {{ listen 127.0.0.1:{port}; return 404; }}")).await;
    let node = Node::embedded().config(&relaying(proxy.port)).start().await;
    node.until_metric("sources_down{kind=\"relay\"}", 1).await;
}

#[tokio::test]
async fn the_inbox_keeps_a_change_until_one_node_takes_it_in() {
    let nats = Nats::start().await;
    let setup = || Node::on(&nats.url(), Backend::PerClient);
    let first = setup().start().await;
    nats.until_inbox().await;
    drop(first);

    for body in ["not JSON", r#"{"updated_at": 1}"#] {
        assert_eq!(nats.request("flagcast.inbox.a%2Eb", body).await["stream"], "flagcast-inbox");
    }
    let nodes = join_all([setup().start(), setup().start()]).await;
    let mut stream = nodes[0].subscribe("a.b").await;
    stream.reaches(1).await;
    nats.request("flagcast.inbox.a%2Eb", r#"{"updated_at": 2}"#).await;
    stream.reaches(2).await;
    assert_eq!(nats.changes_kept().await, 2);
}

#[tokio::test]
async fn a_shutdown_leaves_no_inbox_message_waiting_for_its_acknowledgement() {
    let nats = Nats::start().await;
    let setup = || Node::on(&nats.url(), Backend::Shared);
    let first = setup().start().await;
    nats.until_inbox().await;
    drop(first);
    let post = |_| nats.request("flagcast.inbox.env", r#"{"updated_at": 1}"#);
    for _ in 0..20 {
        join_all((0..250).map(post)).await;
    }

    for _ in 0..3 {
        let mut node = setup().start().await;
        eventually("it takes messages in", async || {
            node.metric("changes_accepted_total").await > 0.0
        })
        .await;
        node.process.signal(libc::SIGTERM);
        node.process.exit_code(TIMEOUT).await;
        assert!(nats.has_message_ready("flagcast-inbox.intake").await, "the inbox is stalled");
    }
}
