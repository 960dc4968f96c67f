//! What every store and delivery must do alike. Where the store allows it, the publisher and the
//! clients are on different nodes.

use std::sync::Arc;

use futures_util::future::join_all;

use crate::support::{
    Backend, Install, Item, Transport,
    certificates::Certificates,
    client::{publish_path, stream_path},
    stream::Event,
};

on_each!(embedded: Embedded, per_client: PerClient, shared: Shared; [
    a_change_reaches_every_transport,
    a_change_reaches_every_transport_over_tls,
    a_new_client_gets_the_latest_change_and_no_other,
    last_event_id_spares_only_a_client_that_is_current,
    the_time_never_goes_back,
    the_greatest_time_outlasts_the_changes_that_are_kept,
    changes_through_two_nodes_at_once_all_succeed_and_the_greatest_wins,
    keys_never_mix,
    a_change_outlives_kill_9,
    an_idle_stream_gets_heartbeats,
    a_client_that_leaves_is_noticed_before_any_heartbeat,
    the_metrics_count_what_happened_and_name_no_key,
]);

const TRANSPORTS: [Transport; 3] = [Transport::Http10, Transport::Http11, Transport::Http2];

async fn check_every_transport(install: &Install) {
    let path = stream_path("prod");
    let mut streams =
        join_all(TRANSPORTS.map(|transport| install.open(transport, &path, &[]))).await;
    for (stream, transport) in streams.iter_mut().zip(TRANSPORTS) {
        assert_eq!(stream.headers["content-type"], "text/event-stream");
        assert_eq!(stream.headers["cache-control"], "no-cache, no-transform");
        assert_eq!(stream.headers["x-accel-buffering"], "no");
        assert_eq!(stream.headers["access-control-allow-origin"], "*");
        assert_eq!(
            stream.headers.contains_key("transfer-encoding"),
            transport == Transport::Http11
        );
        assert!(matches!(stream.item().await, Item::Retry(1000..5000)));
    }
    for (time, number) in [
        ("2024-12-26T16:18:08.760000+00:00", "1735229888.76"),
        ("2024-12-26T16:18:09+00:00", "1735229889.0"),
    ] {
        let id = install.publisher().publish("prod", format!("{time:?}")).await;
        let expected = Event {
            id,
            name: "environment_updated".into(),
            data: format!(r#"{{"updated_at": {number}}}"#),
        };
        for stream in &mut streams {
            assert_eq!(stream.change().await, expected);
        }
    }
}

async fn a_change_reaches_every_transport(backend: Backend) {
    check_every_transport(&Install::start(backend).await).await;
}

async fn a_change_reaches_every_transport_over_tls(backend: Backend) {
    let certificates = Arc::new(Certificates::new());
    check_every_transport(&Install::with(backend, |node| node.tls(&certificates)).await).await;
}

async fn a_new_client_gets_the_latest_change_and_no_other(backend: Backend) {
    let install = Install::with(backend, |node| node.set("FLAGCAST_HEARTBEAT", "1s")).await;
    install.publisher().publish("prod", 100).await;
    let latest = install.publisher().publish("prod", 200).await;

    for mut stream in install.subscribe_both_ways("prod").await {
        assert_eq!(stream.change().await.id, latest);
        assert_eq!(stream.events_until_heartbeat().await, []);
    }
    assert_eq!(install.subscribe("unchanged").await.events_until_heartbeat().await, []);
}

async fn last_event_id_spares_only_a_client_that_is_current(backend: Backend) {
    let install = Install::with(backend, |node| node.set("FLAGCAST_HEARTBEAT", "1s")).await;
    let old = install.publisher().publish("prod", 100).await;
    let current = install.publisher().publish("prod", 200).await;
    let (epoch, sequence) = current.split_once('-').unwrap();
    let path = stream_path("prod");

    for id in [old, format!("1-{sequence}"), format!("{epoch}-999"), "nonsense".into()] {
        let mut stream = install.open(Transport::Http11, &path, &[("Last-Event-ID", &id)]).await;
        assert_eq!(stream.change().await.id, current, "after {id}");
    }
    let by_header = install.open(Transport::Http2, &path, &[("Last-Event-ID", &current)]).await;
    let by_query =
        install.open(Transport::Http11, &format!("{path}?lastEventId={current}"), &[]).await;
    let mut streams = [by_header, by_query];
    for stream in &mut streams {
        assert_eq!(stream.events_until_heartbeat().await, []);
    }
    let next = install.publisher().publish("prod", 300).await;
    for stream in &mut streams {
        assert_eq!(stream.change().await.id, next);
    }
}

async fn the_time_never_goes_back(backend: Backend) {
    let install = Install::start(backend).await;
    let mut stream = install.subscribe("prod").await;
    for (node, time, expected) in [
        (install.publisher(), 200, 200.0),
        (&install, 100, 200.0),
        (&install, 200, 200.0),
        (install.publisher(), 300, 300.0),
    ] {
        let id = node.publish("prod", time).await;
        let event = stream.change().await;
        assert_eq!((event.time(), event.id), (expected, id));
    }
}

async fn the_greatest_time_outlasts_the_changes_that_are_kept(backend: Backend) {
    let mut install = Install::start(backend).await;
    install.publisher().publish("prod", "9000.000001").await;
    install.kill_and_restart().await;
    for time in 1..=70 {
        install.publish("prod", time).await;
    }
    assert_eq!(
        install.publisher().subscribe("prod").await.change().await.data,
        r#"{"updated_at": 9000.000001}"#
    );
    if let Some(nats) = &install.nats {
        assert_eq!(nats.changes_kept().await, 64);
    }
}

async fn changes_through_two_nodes_at_once_all_succeed_and_the_greatest_wins(backend: Backend) {
    let install = Install::start(backend).await;
    let mut stream = install.subscribe("prod").await;
    let mut times: Vec<u64> = (1..=160).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut times);

    let publishers = times.chunks(20).zip([install.publisher(), &install].into_iter().cycle());
    let ids = join_all(publishers.map(async |(times, node)| {
        let mut ids = Vec::new();
        for time in times {
            ids.push(node.publish("prod", time).await);
        }
        ids
    }));
    let ids = ids.await.concat();
    let last = ids.iter().max_by_key(|id| (id.len(), *id)).unwrap();

    let mut heard = vec![stream.change().await];
    while heard.last().unwrap().id != *last {
        heard.push(stream.change().await);
    }
    assert!(heard.iter().map(Event::time).is_sorted());
    assert_eq!(install.publisher().subscribe("prod").await.change().await.time(), 160.0);
}

async fn keys_never_mix(backend: Backend) {
    let install = Install::start(backend).await;
    let longest = "%C3%A9".repeat(100);
    let keys = [
        "a", "A", "a.b", "a_b", "a%252Eb", "*", "%3E", "a.*", "a%20b", "a+b", "a%2Fb", "%0D%0A",
        "%00", "=trial", "=nodes", &longest,
    ];
    let mut streams = join_all(keys.map(|key| install.subscribe(key))).await;
    for (time, key) in (1..).zip(keys).collect::<Vec<_>>().into_iter().rev() {
        install.publisher().publish(key, time).await;
    }
    for (time, (stream, key)) in (1..).zip(streams.iter_mut().zip(keys)) {
        assert_eq!(stream.change().await.time(), f64::from(time), "{key}");
        assert_eq!(
            install.publisher().subscribe(key).await.change().await.time(),
            f64::from(time),
            "{key}"
        );
    }
    assert_eq!(install.subscribe("%61%2eb").await.change().await.time(), 3.0);

    let too_long = format!("{longest}x");
    install.get(&stream_path(&too_long)).await.assert_error(
        400,
        "invalid_environment_key",
        "201 bytes",
    );
    install.try_publish(&too_long, 1).await.assert_error(
        400,
        "invalid_environment_key",
        "201 bytes",
    );
    assert_eq!(install.get(&publish_path("a")).await.status, 405);
}

async fn a_change_outlives_kill_9(backend: Backend) {
    let mut install = Install::start(backend).await;
    let before = install.publish("prod", 100).await;
    install.kill_and_restart().await;

    let mut stream = install.subscribe("prod").await;
    assert_eq!(stream.change().await.id, before);
    let after = install.publish("prod", 200).await;
    assert_eq!(stream.change().await.id, after);
}

async fn an_idle_stream_gets_heartbeats(backend: Backend) {
    let install = Install::with(backend, |node| node.set("FLAGCAST_HEARTBEAT", "50ms")).await;
    let named =
        Item::Event(Event { id: String::new(), name: "heartbeat".into(), data: "{}".into() });
    for transport in TRANSPORTS {
        for (query, expected) in
            [("", Item::Comment("heartbeat".into())), ("?heartbeat=event", named.clone())]
        {
            let mut stream = install.open(transport, &(stream_path("prod") + query), &[]).await;
            stream.item().await;
            for _ in 0..3 {
                assert_eq!(stream.item().await, expected);
            }
        }
    }
}

async fn a_client_that_leaves_is_noticed_before_any_heartbeat(backend: Backend) {
    let certificates = Arc::new(Certificates::new());
    let install =
        Install::with(backend, |node| node.set("FLAGCAST_HEARTBEAT", "1h").tls(&certificates))
            .await;
    for node in [&install, install.publisher()] {
        let connection = node.http2(1000).await.unwrap();
        let clients = (node.subscribe_both_ways("prod").await, connection.subscribe("prod").await);
        node.until_metric("streams_open", 3).await;
        drop(clients);
        node.until_metric("streams_open", 0).await;
        node.until_metric("environments", 0).await;
    }
}

async fn the_metrics_count_what_happened_and_name_no_key(backend: Backend) {
    let install = Install::with(backend, |node| node.set("RUST_LOG", "trace")).await;
    install.publish("hidden-key", 100).await;
    let mut streams = install.subscribe_both_ways("hidden-key").await;
    join_all(streams.iter_mut().map(|stream| stream.reaches(100))).await;
    install.publish("hidden-key", 200).await;
    install.try_publish("hidden-key", "null").await;

    install.until_metric(r#"writes_total{kind="event"}"#, 4).await;
    install.until_metric("delivery_seconds_count", 2).await;
    install
        .until_metric(
            r#"acks_total{consumer="client"}"#,
            if backend == Backend::PerClient { 2 } else { 0 },
        )
        .await;
    install
        .until_metric(
            r#"acks_total{consumer="node"}"#,
            if backend == Backend::Embedded { 0 } else { 2 },
        )
        .await;
    assert_eq!(install.metric("changes_accepted_total").await, 2.0);
    assert_eq!(install.metric(r#"changes_refused_total{reason="invalid"}"#).await, 1.0);
    assert_eq!(install.metric("store_up").await, 1.0);
    for text in [install.get("/metrics").await.body, install.process.log()] {
        assert!(!text.contains("hidden-key") && !text.contains(crate::support::TOKEN));
    }
}
