//! The node's requests to other servers: through proxies, redirects, rate limits and private CAs.

use std::{io::Write, sync::Arc, time::Instant};

use futures_util::future::join_all;
use http::Response;
use serde_json::{Value, json};

use crate::{
    mirror::{FLAGS, IDENTITIES, get, until_banner},
    released::webhook,
    sources::relaying,
    support::{
        FlagApi, Flagsmith, Node, Socket, TIMEOUT, TOKEN,
        certificates::Certificates,
        documents::{document, feature},
        eventually,
        flag_api::{DOCUMENT, EVALUATE, answer},
        flagsmith::{CLIENT_KEY, Outage},
        node::BINARY,
        process::Process,
        proxy::Proxy,
        seconds,
    },
    values::{config, set_banner},
};

const DELIVERED: &str = r#"webhook_tries_total{outcome="delivered",webhook="audit"}"#;

fn redirect(api: &FlagApi, path: &str, status: u16, to: &str) {
    let response = answer(status, &Value::Null, &[("location", to)]);
    api.on(path, move |_| Some(response.clone()));
}

#[tokio::test]
async fn every_kind_of_request_goes_through_the_proxy_unless_no_proxy_says_otherwise() {
    let certificates = Arc::new(Certificates::new());
    let (proxy, flagsmith, api, upstream) = tokio::join!(
        Proxy::forward(),
        Flagsmith::start(),
        FlagApi::start(),
        Node::embedded().tls(&certificates).start()
    );
    let (address, ca) = (format!("me:pw@127.0.0.1:{}", proxy.port), certificates.path("ca.pem"));
    set_banner(&api, 1, "old");
    let relay =
        relaying(upstream.port).replace("url = '", "url = 'https://").replace("http://", "");
    let file = format!("{}{}\n{relay}\nca = {ca:?}", config(&api, "flagsmith"), webhook(&api));
    let setup = flagsmith
        .mirrored_by(Node::embedded().config(&file))
        .set("http_proxy", &address)
        .set("HTTP_PROXY", "");
    let node =
        setup.set("HTTPS_PROXY", format!("http://{address}")).set("No_Proxy", "").start().await;
    until_banner(&node, "old").await;
    Socket::subscribed(&node, "key", json!({})).await;
    node.publish("env", 1).await;
    node.until_metric(r#"sources_down{kind="relay"}"#, 0).await;
    upstream.until_metric("streams_open", 1).await;
    for request in [
        format!("GET {}{DOCUMENT}", flagsmith.url()),
        format!("GET {}{DOCUMENT}", api.url()),
        format!("POST {}/audit", api.url()),
        format!("CONNECT 127.0.0.1:{}", upstream.port),
    ] {
        proxy.process.logs(&request).await;
    }

    let publish = async |variables: &[(&str, &str)]| {
        let mut command = std::process::Command::new(BINARY);
        command.env_clear().envs(variables.iter().copied()).args([
            "publish",
            "env",
            "--token",
            TOKEN,
            "--url",
            &node.url(),
        ]);
        let mut process = Process::spawn(&mut command);
        (process.exit_code(TIMEOUT).await, process.log())
    };
    let wrong = ("HTTP_PROXY", &*address.replace("me:pw@", ""));
    let (code, log) = publish(&[wrong]).await;
    assert!(code == Some(1) && log.contains("407") && log.contains("NO_PROXY"), "{log}");
    assert_eq!(publish(&[wrong, ("no_proxy", "a.example, 127.0.0.0/8")]).await.0, Some(0));
}

#[tokio::test]
async fn a_limited_flag_api_is_not_asked_again_for_each_client() {
    let api = FlagApi::start().await;
    let mut limited_until = None;
    api.on(EVALUATE, move |request| {
        Some(match request.at < *limited_until.get_or_insert(request.at + seconds(3)) {
            true => answer(429, &Value::Null, &[("retry-after", "3")]),
            false => answer(200, &json!({ "flags": [{ "key": "banner", "value": "new" }] }), &[]),
        })
    });
    let node = Node::embedded().config(&config(&api, "ofrep")).start().await;
    let mut sockets = Vec::new();
    for user in 0..20 {
        let mut socket = Socket::flags(&node, "key").await;
        socket.send(json!({ "type": "subscribe", "context": { "user_id": user } })).await;
        socket.next().await.unwrap();
        sockets.push(socket);
    }
    join_all(sockets.iter_mut().map(|socket| socket.until_config("banner", "new"))).await;
    let requests = api.requests(EVALUATE);
    assert!(requests[1].at >= requests[0].at + seconds(3));
    assert_eq!(node.metric("outbound_pauses_total").await, 1.0);
}

#[tokio::test]
async fn a_limited_poll_pauses_forwards_but_a_limited_forward_pauses_no_poll() {
    let flagsmith = Flagsmith::start().await;
    let limit =
        |seconds| answer(429, &json!({ "detail": "throttled" }), &[("retry-after", seconds)]);
    let start = async || {
        let node = flagsmith
            .mirrored_by(Node::embedded())
            .set("FLAGCAST_FLAGSMITH_IDENTITIES", "forward")
            .set("FLAGCAST_POLL", "100ms")
            .start()
            .await;
        until_banner(&node, "old").await;
        node
    };
    let identities = format!("{IDENTITIES}?identifier=a");
    let node = start().await;
    flagsmith.fail(Outage::Answers(limit("60")));
    node.process.logs("the flag API fails").await;
    let polls = flagsmith.polls();
    assert_eq!(get(&node, &identities, CLIENT_KEY).await.status, 503);
    assert_eq!(get(&node, FLAGS, CLIENT_KEY).await.status, 200);
    let failures = r#"mirror_fetches_total{outcome="failed"}"#;
    eventually("it would have polled again", async || node.metric(failures).await > 5.0).await;
    assert_eq!((flagsmith.polls(), flagsmith.requests(IDENTITIES).len()), (polls, 0));

    flagsmith.recover();
    flagsmith.on(IDENTITIES, move |_| Some(limit("60")));
    let node = start().await;
    for _ in 0..3 {
        assert_ne!(get(&node, &identities, CLIENT_KEY).await.status, 200);
    }
    assert_eq!(flagsmith.requests(IDENTITIES).len(), 1);
    flagsmith.set_banner("new");
    until_banner(&node, "new").await;
}

#[tokio::test]
async fn a_webhook_outlasts_retry_after_and_with_more_retries_an_outage() {
    for (retries, headers) in [(0, &[("retry-after", "2")][..]), (3, &[])] {
        let (receiver, mut refusals) = (FlagApi::start().await, 0..3);
        receiver.on("/audit", move |_| {
            Some(answer(if refusals.next().is_some() { 503 } else { 200 }, &Value::Null, headers))
        });
        let node = Node::embedded()
            .config(&format!("{}retries = {retries}", webhook(&receiver)))
            .start()
            .await;
        let began = Instant::now();
        node.publish("env", 1).await;
        node.until_metric(DELIVERED, 1).await;
        assert!(receiver.requests("/audit").len() == 4 && began.elapsed() >= seconds(6));
    }
}

#[tokio::test]
async fn a_urls_query_password_and_headers_go_with_every_request() {
    let flagsmith = Flagsmith::start().await;
    let page = flagsmith.document();
    flagsmith.on(DOCUMENT, move |request| {
        let is_first = !request.uri.query()?.contains("page_id");
        let link = [("link", "</api/v1/environment-document/?page_id=1>; rel=\"next\"")];
        Some(answer(200, &page, &link[..is_first.into()]))
    });
    flagsmith.serve(IDENTITIES, json!({ "flags": [] }), &[]);
    let url = flagsmith.url().replace("://", "://me:p%40ss@") + "?tenant=s3cret";
    let rest = format!("url = '{url}', headers = {{ X-Gateway = 'env:GATEWAY' }}");
    let file = format!(
        "webhooks = {{ name = 'audit', {rest} }}\n\
         environments.{CLIENT_KEY}.upstream = {{ kind = 'flagsmith', key = 'ser.x', {rest} }}\n\
         environments.env = {{ keys = 'key', evaluator = {{ kind = 'ofrep', {rest} }} }}"
    );
    let node = Node::embedded().config(&file).set("GATEWAY", "s3cret too").start().await;
    until_banner(&node, "old").await;
    get(&node, &format!("{IDENTITIES}?tenant=mine&identifier=a"), CLIENT_KEY).await;
    let mut socket = Socket::flags(&node, "key").await;
    socket.send(json!({ "type": "subscribe" })).await;
    for (path, count) in [(DOCUMENT, 2), (IDENTITIES, 1), (EVALUATE, 1), ("/", 1)] {
        for seen in flagsmith.until_requests(path, count).await {
            let query = seen.uri.query().unwrap();
            assert!(
                query.starts_with("tenant=s3cret") && query.matches("tenant").count() == 1,
                "{query}"
            );
            assert_eq!(
                [&seen.headers["authorization"], &seen.headers["x-gateway"]],
                ["Basic bWU6cEBzcw==", "s3cret too"]
            );
        }
    }
    assert!(!node.process.log().contains("s3cret") && !node.process.log().contains("no scheme"));
}

#[tokio::test]
async fn a_key_for_a_url_without_a_scheme_draws_a_warning() {
    let flagsmith = Flagsmith::start().await;
    let setup = flagsmith
        .mirrored_by(Node::embedded())
        .set("FLAGCAST_FLAGSMITH_URL", format!("127.0.0.1:{}", flagsmith.port));
    setup.start().await.process.logs("has no scheme, so its key goes over plain HTTP").await;
}

#[tokio::test]
async fn redirects_and_gzip_are_followed_and_no_key_goes_to_another_origin() {
    let (api, elsewhere) = tokio::join!(FlagApi::start(), FlagApi::start());
    let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    write!(packed, "{}", document(1, &[feature("banner", true, json!("old"))], &[])).unwrap();
    let packed = Response::builder()
        .header("content-encoding", "gzip")
        .body(packed.finish().unwrap().into())
        .unwrap();
    api.on("/moved", move |request| {
        Some(packed.clone()).filter(|_| request.headers["accept-encoding"] == "gzip")
    });
    redirect(&api, DOCUMENT, 302, "/moved");
    redirect(&api, "/audit", 308, "/audit/");
    let node = Node::embedded().config(&(config(&api, "flagsmith") + &webhook(&api))).start().await;
    let socket = Socket::subscribed(&node, "key", json!({})).await;
    assert_eq!(socket.held["configs"]["banner"], "old");
    assert_eq!(api.requests("/moved")[0].headers["x-environment-key"], "ser.s3cret");

    redirect(&api, DOCUMENT, 307, &format!("{}/moved?s3cret", elsewhere.url()));
    node.publish("env", 2).await;
    assert_eq!(api.until_requests("/audit/", 1).await[0].json()["env_id"], "env");
    node.process.logs(&format!("redirects (307 Temporary Redirect) to {},", elsewhere.url())).await;
    assert!(elsewhere.requests("/moved").is_empty() && !node.process.log().contains("s3cret"));
}

#[tokio::test]
async fn a_certificate_from_openssl_req_can_be_trusted() {
    let (certificates, stranger) = (Certificates::new(), Certificates::new());
    certificates.self_sign("");
    stranger.self_sign("");
    let flagsmith = Flagsmith::start().await;
    let [cert, key] = ["cert.pem", "key.pem"].map(|name| certificates.path(name));
    let front = Proxy::nginx(|port| {
        format!(
            "server {{ listen 127.0.0.1:{port} ssl; ssl_certificate {cert:?}; ssl_certificate_key {key:?}; \
             location / {{ proxy_pass {}; }} }}",
            flagsmith.url()
        )
    })
    .await;
    let start = |host: &str, trusted: &Certificates| {
        let upstream = flagsmith.upstream(&format!(", ca = {:?}", trusted.path("ca.pem")));
        let upstream =
            upstream.replace(&flagsmith.url(), &format!("https://{host}:{}", front.port));
        Node::embedded().config(&format!("[environments.{CLIENT_KEY}]\n{upstream}")).start()
    };
    until_banner(&*start("localhost", &certificates).await, "old").await;
    start("127.0.0.1", &certificates).await.process.logs("is for another name").await;
    start("localhost", &stranger).await.process.logs("unknown CA").await;
}

#[tokio::test]
async fn an_ofrep_server_gets_the_clients_targeting_key_and_its_refusal_is_passed_on() {
    let api = FlagApi::start().await;
    // As Flipt, it takes only strings.
    api.on(EVALUATE, |request| {
        let context = request.json()["context"].take();
        Some(
            match context.as_object()?.values().all(Value::is_string) && context["plan"] != "bad" {
                true => {
                    answer(200, &json!({ "flags": [{ "key": "seen", "value": context }] }), &[])
                }
                false => answer(
                    400,
                    &json!({ "errorCode": "INVALID_CONTEXT", "errorDetails": "no such plan" }),
                    &[],
                ),
            },
        )
    });
    let node = Node::embedded().config(&config(&api, "ofrep")).start().await;
    let mut socket =
        Socket::subscribed(&node, "key", json!({ "targetingKey": "u1", "age": 30, "beta": true }))
            .await;
    assert_eq!(
        socket.held["configs"]["seen"],
        json!({ "targetingKey": "u1", "age": "30", "beta": "true" })
    );
    socket.send(json!({ "type": "update-context", "context": { "plan": "bad" } })).await;
    let message = socket.expect("error").await["message"].to_string();
    assert!(message.contains("INVALID_CONTEXT: no such plan"), "{message}");
}

#[tokio::test]
async fn a_login_page_is_no_delivery_and_a_key_in_a_query_stays_with_its_origin() {
    let (api, elsewhere) = tokio::join!(FlagApi::start(), FlagApi::start());
    redirect(&api, "/audit", 307, "/tests/sdk/cookies.html");
    let stream = "/sse/environments/env/stream";
    redirect(&api, stream, 301, &format!("{}{stream}?api_key=k", elsewhere.url()));
    let relay = relaying(api.port).replace("'\nenvironments", "?api_key=k'\nenvironments");
    let node =
        Node::embedded().config(&format!("{}retries = 0\n{relay}", webhook(&api))).start().await;
    node.publish("env", 1).await;
    node.process.logs("it redirects to a web page").await;
    node.process.logs("no key or body goes to another origin").await;
    assert!(elsewhere.requests(stream).is_empty());
}
