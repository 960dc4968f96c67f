//! `/admin`: listing environments and announcing by hand.

use bytes::Bytes;
use http::Request;
use serde_json::{Value, json};

use crate::support::{Backend, Install, Node, TOKEN, eventually, node::ADMIN_TOKEN};

on_each!(embedded: Embedded, shared: Shared; [an_operator_lists_environments_and_announces_to_one_or_all]);

fn request(method: &str, route: &str, token: &str) -> Request<Bytes> {
    let request = Request::builder().method(method).uri(format!("/admin/{route}"));
    request.header("authorization", format!("Bearer {token}")).body(Bytes::new()).unwrap()
}

pub async fn admin(node: &Node, method: &str, route: &str) -> Value {
    let answer = node.send(request(method, route, ADMIN_TOKEN)).await;
    assert_eq!(answer.status, 200, "{answer:?}");
    answer.json()
}

async fn an_operator_lists_environments_and_announces_to_one_or_all(backend: Backend) {
    let config = "environments.Xk3 = { name = 'production' }";
    let install =
        Install::with(backend, |it| it.set("FLAGCAST_ADMIN_TOKEN", ADMIN_TOKEN).config(config))
            .await;
    install.publish("a%2F%C3%A9", 100).await;
    // This one has had no change, and only the other node knows of it.
    let mut unlisted = install.publisher().subscribe("new").await;
    eventually("all three are listed", async || {
        let list = admin(&install, "GET", "environments/").await;
        let rows = list["environments"].as_array().unwrap().iter();
        let rows: Value = rows.map(|it| json!([it["key"], it["label"], it["clients"]])).collect();
        rows == json!([["Xk3", "production", 0], ["a/é", "a/é", 0], ["new", "new", 1]])
    })
    .await;

    let mut production = install.publisher().subscribe("Xk3").await;
    let announced = admin(&install, "POST", "environments/production/changes").await;
    assert_eq!(production.change().await.id, announced["id"]);

    assert_eq!(admin(&install, "POST", "changes").await["announced"], 3);
    assert_ne!(production.change().await.id, announced["id"]);
    unlisted.change().await;
    let changes = admin(&install, "GET", "environments/a%2F%C3%A9/changes").await;
    assert_eq!(changes["changes"][1]["updated_at"], "1970-01-01T00:01:40.000Z");
}

#[tokio::test]
async fn only_the_admin_token_opens_them_and_they_need_the_store() {
    let mut install =
        Install::with(Backend::Shared, |it| it.set("FLAGCAST_ADMIN_TOKEN", ADMIN_TOKEN)).await;
    install.nats_server().kill();
    let one = "environments/a/changes";
    for (method, route) in
        [("GET", "environments"), ("GET", one), ("POST", one), ("POST", "changes")]
    {
        let with = |token| request(method, route, token);
        install.send(with("wrong")).await.assert_error(401, "unauthorized", "ADMIN_TOKEN");
        install.send(with(TOKEN)).await.assert_error(403, "forbidden", "ADMIN_TOKEN");
        install.publisher().send(with(ADMIN_TOKEN)).await.assert_error(
            404,
            "not_found",
            "ADMIN_TOKEN",
        );
        install.send(with(ADMIN_TOKEN)).await.assert_error(503, "store_unavailable", "again");
    }
}
