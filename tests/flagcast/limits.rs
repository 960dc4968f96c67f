//! Clients that stall, vanish, dawdle or come in too great a number.

use std::{sync::Arc, time::Instant};

use bytes::Bytes;
use futures_util::future::join_all;
use http::Request;
use socket2::{SockFilter, SockRef};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpSocket, TcpStream},
};

use crate::support::{
    Backend, Install, Node, Socket, Stream, TOKEN, Transport,
    certificates::Certificates,
    client::{Http2, Io, publish_path, stream_path},
    eventually,
    nats::pending,
    seconds, within,
};

on_each!(per_client: PerClient, shared: Shared; [
    a_client_that_stops_reading_delays_nobody_and_is_closed,
    a_client_that_vanishes_without_a_fin_is_closed,
]);

fn stream_request(key: &str) -> String {
    format!("GET {} HTTP/1.1\r\n\r\n", stream_path(key))
}

/// An HTTP/1.1 stream with the smallest receive buffer that the kernel allows.
async fn narrow_stream(node: &Node, key: &str) -> Box<dyn Io> {
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(1).unwrap();
    let socket = socket.connect(([127, 0, 0, 1], node.port).into()).await.unwrap();
    let mut io: Box<dyn Io> = match node.certificates {
        Some(_) => Box::new(node.tls(socket, "http/1.1").await.unwrap()),
        None => Box::new(socket),
    };
    io.write_all(stream_request(key).as_bytes()).await.unwrap();
    io
}

/// Waits for the far end to close, and returns what it said.
async fn until_closed(mut socket: TcpStream, limit: u64) -> String {
    let mut said = Vec::new();
    tokio::time::timeout(seconds(limit), socket.read_to_end(&mut said))
        .await
        .expect("it stayed open")
        .ok();
    String::from_utf8_lossy(&said).into_owned()
}

async fn a_client_that_stops_reading_delays_nobody_and_is_closed(backend: Backend) {
    let install = Install::with(backend, |node| node.set("FLAGCAST_WRITE_TIMEOUT", "2s")).await;
    let connection = install.http2(0).await.unwrap();
    let _stalled = (narrow_stream(&install, "prod").await, connection.subscribe("prod").await);
    let mut healthy = install.subscribe("prod").await;
    install.until_metric("streams_opened_total", 3).await;

    for time in 1..=300 {
        install.publisher().publish("prod", time).await;
        healthy.reaches(time).await;
    }
    install.until_metric("streams_open", 1).await;
    install.until_metric(r#"streams_closed_total{reason="stalled"}"#, 2).await;
    eventually("nothing waits for an ack", async || {
        install.nats().consumers().await.iter().all(|consumer| pending(consumer) == 0)
    })
    .await;
}

#[tokio::test]
async fn a_full_socket_holds_the_ack_and_its_client_then_gets_the_newest() {
    let certificates = Arc::new(Certificates::new());
    let install = Install::with(Backend::PerClient, |node| {
        node.tls(&certificates).set("FLAGCAST_WRITE_TIMEOUT", "5m")
    })
    .await;
    for (node, key) in [(&*install, "tls"), (install.publisher(), "plain")] {
        let stalled = narrow_stream(node, key).await;
        let mut healthy = node.subscribe(key).await;
        // It stops soon after the stall: JetStream counts what it evicts as acknowledged.
        let (mut newest, mut writes) = (0, 0.0);
        loop {
            for _ in 0..20 {
                newest += 1;
                install.publisher().publish(key, newest).await;
                healthy.reaches(newest).await;
            }
            let before =
                std::mem::replace(&mut writes, node.metric(r#"writes_total{kind="event"}"#).await);
            if writes - before <= 21.0 {
                break;
            }
            assert!(newest < 5000, "the socket never filled");
        }
        drop(healthy);
        install.nats().until_client_consumers(1).await;
        let mut acknowledged = 0;
        eventually("an unwritten change awaits its ack", async || {
            let consumer = &install.nats().client_consumers().await[0];
            acknowledged = consumer["ack_floor"]["consumer_seq"].as_u64().unwrap();
            pending(consumer) > 1
        })
        .await;

        let mut stream = Stream::from_http1(tokio::io::BufReader::new(stalled)).await.unwrap();
        let mut times = Vec::new();
        while times.last() != Some(&newest) {
            times.push(stream.change().await.time() as u64);
        }
        let [.., last_whole, _stuck_in_flight, _newest] = times[..] else { panic!("{times:?}") };
        assert!(
            acknowledged <= last_whole && last_whole + 10 < newest,
            "{acknowledged} of {times:?}"
        );
        eventually("all is acknowledged", async || {
            let consumer = &install.nats().client_consumers().await[0];
            pending(consumer) == 0
        })
        .await;
    }
}

async fn a_client_that_vanishes_without_a_fin_is_closed(backend: Backend) {
    let install = Install::with(backend, |node| {
        node.set("FLAGCAST_WRITE_TIMEOUT", "2s").set("FLAGCAST_HEARTBEAT", "1s")
    })
    .await;
    let mut socket = install.tcp().await.unwrap();
    socket.write_all(stream_request("prod").as_bytes()).await.unwrap();
    install.until_metric("streams_open", 1).await;

    // The filter `ret #0` drops every packet, so not even TCP answers any more.
    SockRef::from(&socket).attach_filter(&[SockFilter::new(0x06, 0, 0, 0)]).unwrap();
    install.until_metric("streams_open", 0).await;
    install.nats().until_client_consumers(0).await;
}

/// Their heartbeats fit into the socket, so it is the kernel that gives up on them, not our timer.
#[tokio::test]
async fn a_vanished_client_counts_as_stalled_on_every_transport() {
    let setup = Node::embedded().config("environments.prod.keys = ['key']");
    let node =
        setup.set("FLAGCAST_WRITE_TIMEOUT", "2s").set("FLAGCAST_HEARTBEAT", "1s").start().await;
    let mut handles = Vec::new();
    let mut connect = async || {
        let socket = node.tcp().await.unwrap();
        handles.push(SockRef::from(&socket).try_clone().unwrap());
        socket
    };
    let mut http1 = connect().await;
    http1.write_all(stream_request("prod").as_bytes()).await.unwrap();
    let _websocket =
        Socket::over(Box::new(connect().await), "/stream/flags?token=key").await.unwrap();
    let (mut http2, connection) = h2::client::handshake(connect().await).await.unwrap();
    tokio::spawn(connection);
    let request = Request::get(format!("http://localhost{}", stream_path("prod")));
    let _response = http2.send_request(request.body(()).unwrap(), true).unwrap();
    node.until_metric("streams_open", 3).await;

    for socket in &handles {
        socket.attach_filter(&[SockFilter::new(0x06, 0, 0, 0)]).unwrap();
    }
    node.until_metric(r#"streams_closed_total{reason="stalled"}"#, 3).await;
}

#[tokio::test]
async fn refused_and_malformed_requests_cost_no_other_stream_on_their_http2_connection() {
    let node = Node::embedded().start().await;
    let connection = node.http2(Http2::OPEN).await.unwrap();
    let mut stream = Stream::from(connection.subscribe("prod").await);
    for number in 0..3000 {
        let request = Request::post(publish_path("prod")).header("authorization", "Token stale");
        // Every other one sends more than it said, which is an error of its stream.
        let request = if number % 2 == 0 { request } else { request.header("content-length", 1) };
        let (response, mut body) = connection.begin(request.body(()).unwrap()).await;
        for _ in 0..3 {
            body.send_data(Bytes::from_static(b"{}"), false).ok();
        }
        let status = response.await.map(|response| response.status().as_u16());
        assert!(
            status.as_ref().is_ok_and(|status| *status == 401) || number % 2 == 1,
            "{status:?}"
        );
        body.send_data(Bytes::from_static(b"{}"), false).ok();
    }
    node.publish("prod", 100).await;
    stream.reaches(100).await;
}

#[tokio::test]
async fn past_the_most_streams_only_streams_are_refused() {
    let node = Node::embedded().set("FLAGCAST_MAX_STREAMS", "2").start().await;
    let [first, mut second] = node.subscribe_both_ways("prod").await;
    for transport in [Transport::Http11, Transport::Http2] {
        let refused = Stream::open(&node, transport, &stream_path("prod"), &[]).await.unwrap();
        assert_eq!(refused.status, 503);
        assert!(refused.headers.contains_key("retry-after"));
    }
    node.until_healthy().await;
    node.publish("prod", 100).await;
    second.reaches(100).await;

    drop(first);
    node.until_metric("streams_open", 1).await;
    node.subscribe("prod").await.reaches(100).await;
}

#[tokio::test]
async fn the_open_file_limit_is_raised_a_reserve_is_kept_and_running_out_is_survived() {
    let setup =
        Node::embedded().set("FLAGCAST_MAX_STREAMS", "1000000").set("TOKIO_WORKER_THREADS", "2");
    let node = setup.under(&["prlimit", "--nofile=64:400"]).start().await;
    let mut streams = Vec::new();
    while let stream @ Stream { status: 200, .. } =
        Stream::open(&node, Transport::Http11, &stream_path("prod"), &[]).await.unwrap()
    {
        streams.push(stream);
    }
    assert!((64..400).contains(&streams.len()), "{} streams", streams.len());
    node.publish("prod", 100).await;

    // Silent connections use the reserve up, and then the limit itself shrinks under the node.
    let silent = join_all((0..100).map(|_| node.tcp())).await;
    let limit = |files| {
        rlimit::prlimit(
            node.process.id() as i32,
            rlimit::Resource::NOFILE,
            Some((files, 400)),
            None,
        )
        .unwrap()
    };
    eventually("the reserve is in use", async || node.process.open_files() > streams.len() + 40)
        .await;
    limit(10);
    drop(silent);
    let _one_more = node.tcp().await;
    node.process.logs("cannot accept connections").await;

    limit(400);
    node.publish("prod", 200).await;
    join_all(streams.iter_mut().map(|stream| stream.reaches(200))).await;
}

#[tokio::test]
async fn a_head_may_have_32_kib_and_no_more() {
    let node = Node::embedded().start().await;
    let http2 = node.http2(Http2::OPEN).await.unwrap();
    for (length, status) in [(32_000, 200), (33_000, 431)] {
        let request = || {
            Request::get("/livez").header("cookie", "x".repeat(length)).body(Bytes::new()).unwrap()
        };
        assert_eq!(node.send(request()).await.status, status);
        assert_eq!(http2.request(request()).await.unwrap().status(), status);
    }
}

#[tokio::test]
async fn a_slow_head_or_body_and_an_idle_connection_are_closed_but_a_stream_is_not() {
    let node = Node::embedded().start().await;
    let mut streams = node.subscribe_both_ways("prod").await;
    let send = async |text: &str| {
        let mut socket = node.tcp().await.unwrap();
        socket.write_all(text.as_bytes()).await.unwrap();
        socket
    };
    let idle_http2 = node.http2(Http2::OPEN).await.unwrap();
    idle_http2.request(Request::get("/livez").body(Bytes::new()).unwrap()).await.unwrap();
    let left_by_its_streams = node.http2(Http2::OPEN).await.unwrap();
    drop(join_all(["a", "b"].map(|key| left_by_its_streams.subscribe(key))).await);
    let idle = send("GET /livez HTTP/1.1\r\n\r\n").await;
    let mut second_head = send("GET /livez HTTP/1.1\r\n\r\n").await;
    second_head.read_exact(&mut [0; 12]).await.unwrap();
    second_head.write_all(b"GET /li").await.unwrap();
    let body = format!(
        "POST {} HTTP/1.1\r\nAuthorization: Token {TOKEN}\r\nContent-Length: 20\r\n\r\n{{",
        publish_path("prod")
    );
    let opened_at = Instant::now();
    let slow = [
        send(&body).await,
        send("").await,
        send("GET /livez HTTP/1.1\r\nHo").await,
        send("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0").await,
        second_head,
    ];

    let said = join_all(slow.map(|socket| until_closed(socket, 20))).await;
    assert!(said[0].starts_with("HTTP/1.1 408"), "{}", said[0]);
    assert!(opened_at.elapsed() >= seconds(10));
    until_closed(idle, 70).await;
    assert!(opened_at.elapsed() >= seconds(60), "proxies keep idle connections for a minute");
    let only_streams_and_this_request = async || node.metric("connections_open").await == 3.0;
    within(seconds(10), "the idle HTTP/2 connections are closed", only_streams_and_this_request)
        .await;

    node.publish("prod", 100).await;
    join_all(streams.iter_mut().map(|stream| stream.reaches(100))).await;
}

#[tokio::test]
async fn tls_handshakes_have_a_low_priority_and_a_deadline() {
    let node = Node::embedded().tls(&Arc::new(Certificates::new())).start().await;
    let mut unfinished = node.tcp().await.unwrap();
    unfinished.write_all(&[0x16, 3, 1]).await.unwrap();
    until_closed(unfinished, 20).await;

    let nice_of = |name: &str| {
        let threads = std::fs::read_dir(format!("/proc/{}/task", node.process.id())).unwrap();
        let mut stats = threads.flat_map(|it| std::fs::read_to_string(it?.path().join("stat")));
        let stat = stats.find(|stat| stat.contains(&format!("({name}"))).unwrap();
        stat.split(' ').nth(18).unwrap().parse::<i32>().unwrap()
    };
    assert!(nice_of("tls-handshake") > nice_of("tokio"));
}

#[tokio::test]
async fn a_flood_of_http2_resets_ends_only_its_own_connection() {
    let node = Node::embedded().start().await;
    let mut stream = node.subscribe("prod").await;
    let frame = |kind: u8, flags: u8, id: u32, payload: &[u8]| {
        [&[0, 0, payload.len() as u8, kind, flags][..], &id.to_be_bytes(), payload].concat()
    };
    let mut flood = [&b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"[..], &frame(4, 0, 0, &[])].concat();
    for id in (1..40_000).step_by(2) {
        // GET http://x/ from HPACK's static table, and then CANCEL.
        flood.extend(frame(1, 5, id, &[0x82, 0x86, 0x84, 0x01, 1, b'x']));
        flood.extend(frame(3, 0, id, &8_u32.to_be_bytes()));
    }
    let mut socket = node.tcp().await.unwrap();
    socket.write_all(&flood).await.ok();
    until_closed(socket, 9).await;

    node.publish("prod", 100).await;
    stream.reaches(100).await;
}
