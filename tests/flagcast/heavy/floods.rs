//! More changes than a source has room for.

use futures_util::future::join_all;

use crate::{
    sources::listening_to,
    support::{Backend, Nats, Node, postgres::Postgres},
};

#[tokio::test]
async fn a_notification_dropped_in_a_flood_still_reaches_another_nodes_client() {
    let (nats, postgres) = tokio::join!(Nats::start(), Postgres::start());
    let (setup, config) =
        (|| Node::on(&nats.url(), Backend::Shared), listening_to(&postgres.url()));
    let listener = setup().config(&config).start().await;
    listener.until_metric("postgres_listening", 1).await;

    // A node covers a gap when it starts to stand by. That must be over before the flood.
    let other = setup().config("").start().await;
    let mut early = other.subscribe("early").await;
    other.reconfigure(&config).await;
    early.change().await;

    let mut quiet = other.subscribe("quiet").await;
    let flood = "SELECT count(pg_notify('flag_changes', json_build_object(
            'env_id', CASE n WHEN 90000 THEN 'quiet' ELSE 'env' END, 'flag_id', n
        )::text)) FROM generate_series(1, 150000) n";
    postgres.run(flood).await;
    quiet.change().await;
    listener.process.logs("100,000 notifications wait").await;
}

#[tokio::test]
async fn a_full_inbox_refuses_the_publisher_and_keeps_what_it_has() {
    let nats = Nats::start().await;
    let setup = || Node::on(&nats.url(), Backend::Shared);
    let first = setup().start().await;
    nats.until_inbox().await;
    drop(first);

    let post =
        async |key: &str, body: String| nats.request(&format!("flagcast.inbox.{key}"), body).await;
    let change = || r#"{"updated_at": 1}"#.to_owned();
    let too_large = post("env", " ".repeat(64 << 10) + &change()).await;
    assert_eq!(too_large["error"]["description"], "message size exceeds maximum allowed");

    for batch in 0..400 {
        let key = |index| if (batch, index) == (0, 0) { "oldest" } else { "env" };
        let answers = join_all((0..250).map(|index| post(key(index), change()))).await;
        assert!(answers.iter().all(|answer| answer["error"].is_null()));
    }
    // `request` would take this refusal for an outage, and ask again.
    let refusal = nats.client().await.request("flagcast.inbox.env", change().into()).await.unwrap();
    assert!(String::from_utf8_lossy(&refusal.payload).contains("maximum messages exceeded"));
    setup().start().await.subscribe("oldest").await.reaches(1).await;
}
