//! The shape, headers and status codes of answers from the copy.

use bytes::Bytes;
use http::Request;
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{FLAGS, Mirrored, banner, get, value_of};
use crate::support::{
    Backend, Flagsmith, Node, TIMEOUT,
    documents::{feature, identity, push},
    flag_api::DOCUMENT,
    flagsmith::{CLIENT_KEY, SERVER_KEY, UpdatedAt},
    node::BINARY,
    process::Process,
};

#[tokio::test]
async fn two_variables_are_the_whole_set_up() {
    let flagsmith = Flagsmith::start().await;
    let setup = flagsmith.mirrored_by(Node::embedded()).set("SSE_AUTHENTICATION_TOKEN", "");
    let node = setup.launch().await;
    assert_eq!(banner(&node).await, "old");
    assert_eq!(node.try_publish(CLIENT_KEY, 1).await.status, 401);
    let empty = Request::post(crate::support::client::publish_path(CLIENT_KEY));
    let empty = empty.header("authorization", "Token ").body(Bytes::from("{}")).unwrap();
    assert_eq!(node.send(empty).await.status, 401);

    node.until_healthy().await;
    let mut check = std::process::Command::new(BINARY);
    let mut check = Process::spawn(check.env_clear().args(["check", "--quick", &node.url()]));
    assert_eq!(check.exit_code(TIMEOUT).await, Some(0), "{}", check.log());
    assert!(check.log().contains("its copy was checked") && check.log().contains("skip"));
}

#[tokio::test]
async fn keys_and_urls_work_as_people_paste_them() {
    let flagsmith = Flagsmith::start().await;
    for (path, keys) in [
        ("", format!(" {SERVER_KEY}\r\n")),
        ("/api/v1", format!("{SERVER_KEY},{SERVER_KEY},")),
        ("/api/v1/ ", format!("[\"{SERVER_KEY}\"]")),
    ] {
        let setup = Node::embedded().set("FLAGCAST_FLAGSMITH_URL", flagsmith.url() + path);
        assert_eq!(banner(&*setup.set("FLAGCAST_FLAGSMITH_KEYS", keys).start().await).await, "old");
    }
    for (name, value, hint) in [
        ("FLAGCAST_FLAGSMITH_KEYS", "pasted-client-key", "server-side key"),
        ("FLAGCAST_FLAGSMITH_KEYS", "${KEY}", "placeholder"),
        ("FLAGCAST_FLAGSMITH_KEYS", "", "is needed"),
        ("FLAGCAST_FLAGSMITH_URL", "", "is needed"),
        ("FLAGCAST_FLAGSMITH_IDENTITIES", "remote", "forward"),
    ] {
        let (code, log) = flagsmith.mirrored_by(Node::embedded()).set(name, value).refusal().await;
        assert!(code == Some(2) && log.contains(name) && log.contains(hint), "{log}");
        assert!(!log.contains("pasted-client-key") && !log.contains(SERVER_KEY), "{log}");
    }
}

#[tokio::test]
async fn flags_have_flagsmiths_shape_and_headers() {
    let Mirrored { nodes, flagsmith: _flagsmith, .. } = Mirrored::start(Backend::Embedded).await;
    let flag = json!({
        "id": 6,
        "feature": {
            "id": 6, "name": "banner", "type": "STANDARD", "created_date": null,
            "description": null, "initial_value": null, "default_enabled": null,
        },
        "feature_state_value": "old",
        "environment": 1,
        "identity": null,
        "feature_segment": null,
        "enabled": true,
    });
    for path in [FLAGS, "/api/v1/flags"] {
        let answer = get(&nodes[0], path, CLIENT_KEY).await;
        assert_eq!(answer.json(), json!([flag]));
        let header = |name| answer.headers[name].to_str().unwrap();
        assert_eq!(header("content-type"), "application/json");
        assert_eq!(header("access-control-allow-origin"), "*");
        assert!(header("cache-control").contains("no-store"));
        assert!(header("access-control-expose-headers").contains("Document-Updated-At"));
    }
    assert_eq!(get(&nodes[0], "/api/v1/flags/?feature=BANNER", CLIENT_KEY).await.json(), flag);

    for (answer, status, detail) in [
        (
            get(&nodes[0], "/api/v1/flags/?feature=x", CLIENT_KEY).await,
            404,
            "Given feature not found",
        ),
        (get(&nodes[0], FLAGS, "nope").await, 403, "Invalid or missing Environment Key"),
        (get(&nodes[0], DOCUMENT, "ser.nope").await, 403, "Invalid or missing Environment Key"),
        (nodes[0].get(FLAGS).await, 403, "Invalid or missing Environment key"),
    ] {
        assert_eq!((answer.status, answer.json()), (status, json!({ "detail": detail })));
        assert_eq!(answer.headers["access-control-allow-origin"], "*");
    }

    let wanted = "x-environment-key, flagsmith-application-name";
    let preflight = Request::options(FLAGS).header("access-control-request-headers", wanted);
    let preflight = nodes[0].send(preflight.body(Bytes::new()).unwrap()).await;
    assert_eq!(preflight.status, 200);
    assert_eq!(preflight.headers["access-control-allow-headers"], wanted);
}

#[tokio::test]
async fn answers_have_an_etag_and_come_in_gzip() {
    let mirrored = Mirrored::start(Backend::Embedded).await;
    for (round, (path, key)) in
        [(FLAGS, CLIENT_KEY), (DOCUMENT, SERVER_KEY)].into_iter().enumerate()
    {
        let with = async |name: &str, value: &str| {
            let request = Request::get(path).header("x-environment-key", key).header(name, value);
            mirrored.nodes[0].send(request.body(Bytes::new()).unwrap()).await
        };
        let plain = with("accept-encoding", "br, gzip;q=0").await;
        let packed = with("accept-encoding", "deflate, GZIP").await;
        assert_eq!(plain.headers.get("content-encoding"), None);
        assert_eq!(packed.headers["content-encoding"], "gzip");
        assert_eq!(packed.body, plain.body);

        let etag = plain.headers["etag"].to_str().unwrap();
        assert_eq!(with("if-none-match", etag).await.status, 304);
        assert_eq!(with("if-modified-since", "Fri, 01 Jan 2100 00:00:00 GMT").await.status, 200);
        mirrored.flagsmith.set_banner(round.to_string());
        mirrored.until_banner(&round.to_string()).await;
        assert_eq!(with("if-none-match", etag).await.status, 200);
    }
}

#[tokio::test]
async fn the_document_has_every_page_and_the_fields_that_we_do_not_know() {
    let flagsmith = Flagsmith::start().await;
    flagsmith.set_page_size(2);
    flagsmith.edit(UpdatedAt::Moves, |it| {
        it["from_a_later_release"] = json!({ "text": "é\n\u{2028}</script>", "big": u64::MAX });
        for user in 0..5 {
            let own = [feature("banner", true, user.into())];
            push(&mut it["identity_overrides"], identity(&user.to_string(), &own));
        }
    });
    let mirrored = Mirrored::with(Backend::Embedded, flagsmith, |node| node).await;
    let mut served = get(&mirrored.nodes[0], DOCUMENT, SERVER_KEY).await.json();
    let expected = mirrored.flagsmith.document();
    served["updated_at"] = expected["updated_at"].clone();
    for identity in served["identity_overrides"].as_array_mut().unwrap() {
        identity.as_object_mut().unwrap().remove("identity_uuid");
    }
    assert_eq!(served, expected);
}

#[tokio::test]
async fn disabled_flags_are_hidden_when_flagsmith_hides_them() {
    let flagsmith = Flagsmith::start().await;
    flagsmith.edit(UpdatedAt::Moves, |it| {
        push(&mut it["feature_states"], feature("off", false, json!(1)));
        it["project"]["hide_disabled_flags"] = true.into();
    });
    let mirrored = Mirrored::with(Backend::Embedded, flagsmith, |node| node).await;
    let flags = get(&mirrored.nodes[0], FLAGS, CLIENT_KEY).await.json();
    assert_eq!([value_of("banner", &flags), value_of("off", &flags)], [json!("old"), Value::Null]);
}

#[tokio::test]
async fn without_an_upstream_the_routes_say_what_to_set() {
    let node = Node::embedded().start().await;
    get(&node, FLAGS, CLIENT_KEY).await.assert_error(404, "not_found", "FLAGCAST_FLAGSMITH_URL");
}

#[tokio::test]
async fn a_large_answer_arrives_whole_on_a_connection_that_then_closes() {
    let flagsmith = Flagsmith::start().await;
    flagsmith.set_banner("x".repeat(2 << 20));
    let Mirrored { nodes, flagsmith: _flagsmith, .. } =
        Mirrored::with(Backend::Embedded, flagsmith, |node| node).await;
    for start in ["HTTP/1.0", "HTTP/1.1\r\nConnection: close"] {
        let (mut socket, mut answer) = (nodes[0].tcp().await.unwrap(), String::new());
        let request =
            format!("GET {FLAGS} {start}\r\nHost: a\r\nX-Environment-Key: {CLIENT_KEY}\r\n\r\n");
        socket.write_all(request.as_bytes()).await.unwrap();
        socket.read_to_string(&mut answer).await.unwrap();
        assert!(answer.len() > 2 << 20 && answer.ends_with("}]"), "{} bytes", answer.len());
    }
}
