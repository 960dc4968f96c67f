//! The acknowledgement rule, read from JetStream's own consumer state.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use serde_json::{Value, json};

use crate::support::{
    Backend, Install, Nats, Stream, certificates::Certificates, client::Http2, eventually,
    nats::pending, seconds, sequence, within,
};

/// The last stream sequence that a consumer acknowledged, and how many messages await that.
fn standing(consumer: &Value) -> (u64, u64) {
    let acknowledged = if consumer["ack_floor"]["consumer_seq"] == 0 {
        &Value::Null
    } else {
        &consumer["ack_floor"]["stream_seq"]
    };
    (acknowledged.as_u64().unwrap_or(0), pending(consumer))
}

async fn until_clients_stand(nats: &Nats, expected: &[(u64, u64)]) {
    eventually(&format!("the clients' consumers stand at {expected:?}"), async || {
        let mut standings: Vec<_> = nats.client_consumers().await.iter().map(standing).collect();
        standings.sort_unstable();
        standings == expected
    })
    .await;
}

#[tokio::test]
async fn each_client_has_a_consumer_from_its_arrival_to_its_leaving() {
    let install = Install::start(Backend::PerClient).await;
    install.publisher().publish("prod", 100).await;
    let streams = install.subscribe_both_ways("prod").await;
    until_clients_stand(install.nats(), &[(0, 0), (0, 0)]).await;
    assert_eq!(
        install.nats().consumer_count().await,
        2 + 2,
        "one for each client, and one for each node"
    );

    install.publisher().publish("other", 100).await;
    let last = sequence(&install.publisher().publish("prod", 200).await);
    until_clients_stand(install.nats(), &[(last, 0), (last, 0)]).await;
    for consumer in install.nats().client_consumers().await {
        assert_eq!(consumer["delivered"]["consumer_seq"], 1, "the first event needs no ack");
    }

    drop(streams);
    within(seconds(15), "their consumers are gone", async || {
        install.nats().consumer_count().await == 2
    })
    .await;
}

async fn check_a_shut_window_holds_the_ack(install: &Install) {
    let connection = install.http2(0).await.unwrap();
    let mut shut = connection.subscribe("prod").await;
    let mut open = install.subscribe("prod").await;
    install.nats().until_client_consumers(2).await;

    install.publisher().publish("prod", 100).await;
    let event = open.reaches(100).await;
    until_clients_stand(install.nats(), &[(0, 1), (sequence(&event.id), 0)]).await;

    // Room for all but the event's last byte. The other client's next ack shows that time passed.
    let text =
        format!("retry: 1000\n\nid: {}\nevent: {}\ndata: {}\n\n", event.id, event.name, event.data);
    connection.set_window(text.len() as u32 - 1);
    eventually("the window is used up", async || {
        shut.body_mut().flow_control().used_capacity() == text.len() - 1
    })
    .await;
    let last = sequence(&install.publisher().publish("prod", 200).await);
    until_clients_stand(install.nats(), &[(0, 2), (last, 0)]).await;

    connection.set_window(Http2::OPEN);
    let mut reopened = Stream::from(shut);
    reopened.reaches(200).await;
    until_clients_stand(install.nats(), &[(last, 0), (last, 0)]).await;
}

#[tokio::test]
async fn a_shut_http2_window_holds_the_ack_until_it_opens() {
    check_a_shut_window_holds_the_ack(&Install::start(Backend::PerClient).await).await;
}

#[tokio::test]
async fn a_shut_http2_window_holds_the_ack_over_tls_too() {
    let certificates = Arc::new(Certificates::new());
    check_a_shut_window_holds_the_ack(
        &Install::with(Backend::PerClient, |node| node.tls(&certificates)).await,
    )
    .await;
}

#[tokio::test]
async fn a_stream_that_is_reset_with_its_event_queued_acknowledges_nothing() {
    let install = Install::start(Backend::PerClient).await;
    let connection = install.http2(0).await.unwrap();
    let shut = connection.subscribe("prod").await;
    install.nats().until_client_consumers(1).await;
    install.publisher().publish("prod", 100).await;
    until_clients_stand(install.nats(), &[(0, 1)]).await;

    drop(shut);
    install.nats().until_client_consumers(0).await;
    assert_eq!(install.metric(r#"acks_total{consumer="client"}"#).await, 0.0);
}

/// A connection's first stream is in another pool than its further ones.
#[tokio::test]
async fn each_stream_of_a_connection_is_acknowledged_for_its_own_write() {
    let install = Install::start(Backend::PerClient).await;
    let connection = install.http2(0).await.unwrap();
    let first = connection.subscribe("prod").await;
    let (second, third) = tokio::join!(connection.subscribe("prod"), connection.subscribe("prod"));
    install.nats().until_client_consumers(3).await;
    install.publisher().publish("prod", 100).await;
    until_clients_stand(install.nats(), &[(0, 1); 3]).await;

    drop((first, second));
    install.nats().until_client_consumers(1).await;
    let in_firsts_place = connection.subscribe("prod").await;
    install.nats().until_client_consumers(2).await;
    let last = sequence(&install.publisher().publish("prod", 200).await);
    until_clients_stand(install.nats(), &[(0, 1), (0, 2)]).await;

    connection.set_window(Http2::OPEN);
    let mut streams = [third, in_firsts_place].map(Stream::from);
    for stream in &mut streams {
        stream.reaches(200).await;
    }
    until_clients_stand(install.nats(), &[(last, 0); 2]).await;
}

#[tokio::test]
async fn in_shared_delivery_a_stalled_client_delays_the_ack_but_not_the_next_change() {
    let nats = Nats::start().await;
    // With no limit for each subject it gets no trial writes, so the sequences are known.
    let stream = json!({ "name": "flagcast", "subjects": ["flagcast.change.*"] });
    nats.api("STREAM.CREATE.flagcast", stream).await;
    let install = Install::on(nats, Backend::Shared, |node| node).await;
    let nodes_stand = async |expected: [(u64, u64); 2]| {
        eventually(&format!("the nodes' consumers stand at {expected:?}"), async || {
            let mut standings: Vec<_> =
                install.nats().consumers().await.iter().map(standing).collect();
            standings.sort_unstable();
            standings == expected
        })
        .await;
    };
    let connection = install.http2(0).await.unwrap();
    let shut = connection.subscribe("prod").await;
    let mut open = install.subscribe("prod").await;
    for time in [100, 200, 300] {
        install.publisher().publish("prod", time).await;
        open.reaches(time).await;
    }
    // The first two messages list the nodes.
    nodes_stand([(2, 3), (5, 0)]).await;

    connection.set_window(Http2::OPEN);
    let mut reopened = Stream::from(shut);
    reopened.reaches(300).await;
    nodes_stand([(5, 0), (5, 0)]).await;
}

#[tokio::test]
async fn an_idle_clients_consumer_stays_and_a_deleted_one_is_replaced_without_a_change() {
    let install = Install::start(Backend::PerClient).await;
    let _streams = install.subscribe_both_ways("prod").await;
    install.nats().until_client_consumers(2).await;
    let names = async || {
        let consumers = install.nats().client_consumers().await;
        consumers.iter().map(|it| it["name"].as_str().unwrap().to_owned()).collect::<Vec<_>>()
    };
    let [kept, deleted] = names().await.try_into().unwrap();
    let (made_at, consumer) = (Instant::now(), install.nats().client_consumers().await.remove(0));
    let reaped_after =
        Duration::from_nanos(consumer["config"]["inactive_threshold"].as_u64().unwrap());
    install.nats().api(&format!("CONSUMER.DELETE.flagcast.{deleted}"), Value::Null).await;
    within(seconds(70), "NATS would have reaped an unused one", async || {
        assert!(names().await.contains(&kept));
        made_at.elapsed() > reaped_after + seconds(3)
    })
    .await;
    assert_eq!((names().await.len(), install.metric("consumers_lost_total").await), (2, 1.0));
}

#[tokio::test]
async fn a_burst_is_acknowledged_under_a_servers_limit_on_batches() {
    let nats = Nats::with_config("jetstream { limits { max_request_batch: 3 } }").await;
    let install = Install::on(nats, Backend::PerClient, |node| node).await;
    let connection = install.http2(0).await.unwrap();
    let shut = connection.subscribe("prod").await;
    install.nats().until_client_consumers(1).await;
    let mut last = 0;
    for time in 1..=20 {
        last = sequence(&install.publisher().publish("prod", time).await);
    }
    connection.set_window(Http2::OPEN);
    let mut stream = Stream::from(shut);
    stream.reaches(20).await;
    until_clients_stand(install.nats(), &[(last, 0)]).await;
}
