//! The requests that only Flagsmith can answer.

use futures_util::future::join_all;
use serde_json::{Value, json};

use super::{IDENTITIES, Mirrored, banner, get, send};
use crate::support::{
    Backend,
    flag_api::answer,
    flagsmith::{CLIENT_KEY, SERVER_KEY},
};

#[tokio::test]
async fn a_request_goes_on_with_its_body_and_a_key_of_the_callers_own_kind() {
    let Mirrored { flagsmith, nodes, .. } = Mirrored::start(Backend::Embedded).await;
    let body = json!({ "identifier": "é" });
    for (method, path) in [
        ("POST", IDENTITIES),
        ("POST", "/api/v1/analytics/flags/"),
        ("POST", "/api/v1/traits/"),
        ("PUT", "/api/v1/traits/bulk/"),
    ] {
        flagsmith.serve(path, json!({ "flags": [], "from": path }), &[("set-cookie", "session=1")]);
        for (key, spelling) in [(CLIENT_KEY, path), (SERVER_KEY, path.trim_end_matches('/'))] {
            let answer = send(&nodes[0], method, spelling, key, &body).await;
            assert_eq!(answer.json()["from"], path);
            assert!(!answer.headers.contains_key("set-cookie"));
            let seen = flagsmith.requests(path).pop().unwrap();
            assert_eq!((seen.method.as_str(), seen.json()), (method, body.clone()));
            assert_eq!(seen.headers["x-environment-key"], key);
        }
        assert_eq!(send(&nodes[0], method, path, "unknown", &body).await.status, 403);
        assert_eq!(flagsmith.requests(path).len(), 2);
    }
    get(&nodes[0], &format!("{IDENTITIES}?identifier=a%26b&api_key=ours"), CLIENT_KEY).await;
    assert_eq!(flagsmith.requests(IDENTITIES)[2].uri.query(), Some("identifier=a%26b"));

    for path in ["/api/v1/projects/", "/api/v1/identities/../projects/"] {
        assert_eq!(get(&nodes[0], path, SERVER_KEY).await.status, 404);
    }
    let large = Value::from("x".repeat(256 << 10));
    assert_eq!(send(&nodes[0], "POST", IDENTITIES, CLIENT_KEY, &large).await.status, 413);
}

#[tokio::test]
async fn a_refusal_is_passed_back_and_a_failure_is_503() {
    let Mirrored { flagsmith, nodes, .. } = Mirrored::start(Backend::Embedded).await;
    let ask = async || send(&nodes[0], "POST", IDENTITIES, CLIENT_KEY, &json!({})).await;
    flagsmith.on(IDENTITIES, |_| Some(answer(400, &json!({ "traits": ["wrong"] }), &[])));
    let refusal = ask().await;
    assert_eq!((refusal.status, refusal.json()), (400, json!({ "traits": ["wrong"] })));

    let page = answer(200, &Value::Null, &[]).map(|_| "<html>Sign in</html>".into());
    let empty = answer(200, &Value::Null, &[]).map(|_| "".into());
    for response in [answer(500, &json!({}), &[]), answer(302, &json!({}), &[]), page, empty] {
        flagsmith.on(IDENTITIES, move |_| Some(response.clone()));
        let failure = ask().await;
        failure.assert_error(503, "flag_api_unavailable", "the flag API");
        assert!(failure.headers.contains_key("retry-after"));
    }
}

#[tokio::test]
async fn one_forward_too_many_gets_503_and_the_copy_is_still_served() {
    let Mirrored { flagsmith, nodes, .. } = Mirrored::start(Backend::Embedded).await;
    flagsmith.on(IDENTITIES, |_| None);
    let path = format!("{IDENTITIES}?identifier=a");
    let waiting = join_all((0..128).map(|_| get(&nodes[0], &path, CLIENT_KEY)));
    let one_more = async {
        flagsmith.until_requests(IDENTITIES, 128).await;
        let refusal = get(&nodes[0], &path, CLIENT_KEY).await;
        refusal.assert_error(503, "too_many_forwards", "128");
        assert!(refusal.headers.contains_key("retry-after"));
        assert_eq!(banner(&nodes[0]).await, "old");
    };
    let (timed_out, ()) = tokio::join!(waiting, one_more);
    assert!(timed_out.iter().all(|answer| answer.status == 503));
    assert_eq!(flagsmith.requests(IDENTITIES).len(), 128);
}
