//! `queue-change` and the other requests: what is taken, and each refusal.

use std::process::Command;

use bytes::Bytes;
use http::Request;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};

use crate::support::{
    Node, Stream, TOKEN, Transport,
    client::{Http2, change, publish_path, stream_path},
};

#[tokio::test]
async fn only_the_token_or_its_predecessor_may_publish() {
    let node = Node::embedded().set("SSE_AUTHENTICATION_TOKEN_PREVIOUS", "older").start().await;
    let send = async |authorization: Option<&str>| {
        let mut request = change("prod", r#"{"updated_at": 1}"#);
        request.headers_mut().clear();
        request.headers_mut().extend(
            authorization.map(|value| (http::header::AUTHORIZATION, value.parse().unwrap())),
        );
        node.send(request).await
    };
    for good in [&format!("Token {TOKEN}"), &format!("bearer  {TOKEN}"), "Token older"] {
        assert_eq!(send(Some(good)).await.status, 200, "{good}");
    }
    let (short, long, basic) =
        (format!("Token {}", &TOKEN[1..]), format!("Token {TOKEN}x"), format!("Basic {TOKEN}"));
    for bad in [None, Some("Token"), Some(TOKEN), Some(&short), Some(&long), Some(&basic)] {
        send(bad).await.assert_error(401, "unauthorized", "Authorization");
    }
    assert_eq!(node.metric("changes_accepted_total").await, 3.0);
}

#[tokio::test]
async fn a_bad_body_is_refused_with_its_field_and_cause() {
    let node = Node::embedded().start().await;
    for (body, detail) in [
        ("", "JSON object"),
        ("updated_at=1", "JSON object"),
        ("[1735229888]", "JSON object"),
        (r#"{"updated_at": 1"#, "not valid JSON"),
        (r#"{"updated_at": 1, "updated_at": 2}"#, "duplicate field `updated_at`"),
        ("{}", "updated_at is required"),
        (r#"{"updated_at": null}"#, "updated_at is required"),
        (r#"{"updated_at": true}"#, "updated_at: true is not a time"),
        (r#"{"updated_at": "2024-12-26"}"#, r#"updated_at: "2024-12-26" is a date without"#),
        (r#"{"updated_at": -1}"#, "updated_at: -1 is negative"),
        (r#"{"updated_at": "2999-01-01T00:00:00Z"}"#, "over 24 hours ahead"),
        (r#"{"updated_at": 1735229888760123}"#, "seconds or milliseconds"),
        (r#"{"updated_at": 1, "urgent": "very"}"#, "urgent"),
    ] {
        node.send(change("prod", body)).await.assert_error(400, "invalid_body", detail);
    }
    assert_eq!(node.metric("changes_accepted_total").await, 0.0);
}

#[tokio::test]
async fn a_time_means_the_same_whichever_program_wrote_it_and_wherever_the_node_runs() {
    let node = Node::embedded().set("TZ", "Asia/Tokyo").start().await;
    let date = |format| {
        let output = Command::new("date")
            .env("TZ", "EST5")
            .args(["-d", "@1735229888.760123999", format])
            .output();
        format!("{:?}", String::from_utf8(output.unwrap().stdout).unwrap())
    };
    let written =
        [r#""2024-12-26 16:18:08.760123""#, "1735229888.7601239", r#""1735229888760.123""#];
    let times =
        ["-Ins", "--rfc-3339=ns", "+%s.%N"].map(date).into_iter().chain(written.map(String::from));
    for (key, time) in times.enumerate() {
        node.publish(&key.to_string(), &time).await;
        let event = node.subscribe(&key.to_string()).await.change().await;
        assert_eq!(event.data, r#"{"updated_at": 1735229888.760123}"#, "{time}");
    }
}

#[tokio::test]
async fn a_body_may_have_64_kib_and_no_more() {
    let node = Node::embedded().start().await;
    let body = |length: usize| format!(r#"{{"updated_at": 1{}}}"#, " ".repeat(length - 17));
    let http2 = node.http2(Http2::OPEN).await.unwrap();
    for (length, status) in [(65_536, 200), (65_537, 413), (4 << 20, 413)] {
        assert_eq!(
            http2.request(change("prod", body(length))).await.unwrap().status(),
            status,
            "{length}"
        );

        // Sent whole before the answer is read, as simple clients do.
        let whole = format!("Content-Length: {length}\r\n\r\n{}", body(length));
        let chunked = format!(
            "Transfer-Encoding: chunked\r\n\r\n{length:x}\r\n{}\r\n0\r\n\r\n",
            body(length)
        );
        for rest in [whole, chunked] {
            let mut socket = BufReader::new(node.tcp().await.unwrap());
            let head = format!(
                "POST {} HTTP/1.1\r\nAuthorization: Token {TOKEN}\r\n",
                publish_path("prod")
            );
            socket.write_all((head + &rest).as_bytes()).await.unwrap();
            let mut line = String::new();
            socket.read_line(&mut line).await.unwrap();
            assert!(line.starts_with(&format!("HTTP/1.1 {status}")), "{length}: {line}");
        }
    }
}

#[tokio::test]
async fn slashes_around_a_path_never_matter() {
    let node = Node::embedded().start().await;
    let mut request = change("prod", r#"{"updated_at": 100}"#);
    *request.uri_mut() = format!("/{}/", publish_path("prod")).parse().unwrap();
    assert_eq!(node.send(request).await.status, 200);
    node.open(Transport::Http11, &format!("/{}/", stream_path("prod")), &[])
        .await
        .reaches(100)
        .await;

    for probe in
        ["/livez", "/health/liveness", "/health/readiness", "/readyz", "/health", "/metrics"]
    {
        assert_eq!(
            (node.get(probe).await.status, node.get(&format!("{probe}/")).await.status),
            (200, 200)
        );
    }
    node.get("/sse/environments/prod").await.assert_error(404, "not_found", "/stream");
}

#[tokio::test]
async fn a_preflight_allows_any_origin_and_header() {
    let node = Node::embedded().start().await;
    let request = Request::options(stream_path("prod"))
        .header("origin", "https://app.example")
        .header("access-control-request-headers", "last-event-id,x-anything");
    let answer = node.send(request.body(Bytes::new()).unwrap()).await;
    assert_eq!(answer.status, 204);
    assert_eq!(answer.headers["access-control-allow-origin"], "*");
    assert_eq!(answer.headers["access-control-allow-headers"], "last-event-id,x-anything");
    assert!(answer.headers["access-control-allow-methods"].to_str().unwrap().contains("GET"));
}

#[tokio::test]
async fn responses_before_a_pipelined_stream_arrive_whole() {
    let node = Node::embedded().start().await;
    node.publish("prod", 100).await;
    let mut io = BufReader::new(node.connect(Transport::Http11).await.unwrap());
    let requests = "GET /metrics HTTP/1.1\r\n\r\n".repeat(200)
        + &format!("GET {} HTTP/1.1\r\n\r\n", stream_path("prod"));
    io.write_all(requests.as_bytes()).await.unwrap();

    for _ in 0..200 {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            assert_ne!(io.read_line(&mut head).await.unwrap(), 0);
        }
        let length = head.lines().find_map(|line| line.strip_prefix("content-length: ")).unwrap();
        io.read_exact(&mut vec![0; length.parse().unwrap()]).await.unwrap();
    }
    Stream::from_http1(io).await.unwrap().reaches(100).await;
}

#[tokio::test]
async fn a_refusal_is_logged_with_its_cause_environment_and_caller_at_a_bounded_rate() {
    let node = Node::embedded().config("environments.Xk3.name = 'prod'").start().await;
    let key = "ser.0123456789abcdefghijklmnop";
    let stale = || {
        let mut request = crate::support::client::change(key, "{}");
        let headers = request.headers_mut();
        headers.insert("authorization", "Token stale-secret".parse().unwrap());
        headers.insert("x-forwarded-for", "192.0.2.7".parse().unwrap());
        request
    };
    let start = std::time::Instant::now();
    for _ in 0..100 {
        assert_eq!(node.send(stale()).await.status, 401);
    }
    node.try_publish("Xk3", "\"yesterday\"").await;
    node.process.logs("invalid_body").await;

    let log = node.process.log();
    let lines: Vec<_> =
        log.lines().filter(|line| line.contains("queue-change was refused")).collect();
    assert!((11..=12 + start.elapsed().as_secs() as usize).contains(&lines.len()), "{log}");
    for part in
        ["the token is missing or wrong", "ser.0123", r#""caller":"127.0.0.1""#, "192.0.2.7"]
    {
        assert!(lines[0].contains(part), "{part} in {}", lines[0]);
    }
    assert!(lines.last().unwrap().contains(r#""environment":"prod""#));
    assert!(!log.contains("stale-secret") && !log.contains(key));
}
