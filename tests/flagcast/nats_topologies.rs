//! NATS as something other than one server or a cluster of three.

use serde_json::Value;

use crate::{
    nats_setup::check_it_delivers,
    released::webhook,
    support::{Backend, FlagApi, Flagsmith, Nats, Node, eventually, process::free_port},
};

fn leaf_of(port: u16) -> String {
    format!("leafnodes {{ remotes: [{{ url: 'nats://127.0.0.1:{port}' }}] }}")
}

#[tokio::test]
async fn a_lone_server_with_a_cluster_name_and_a_leaf_get_one_replica() {
    let port = free_port();
    let _hub =
        Nats::with_config(&format!("jetstream: false\nleafnodes {{ listen: 127.0.0.1:{port} }}"))
            .await;
    for config in
        ["cluster { name: alone }", &format!("jetstream {{ domain: edge }}\n{}", leaf_of(port))]
    {
        let nats = Nats::with_config(config).await;
        let _node = check_it_delivers(Node::on(&nats.url(), Backend::PerClient)).await;
        nats.until_inbox().await;
        assert_eq!(nats.stream().await["config"]["num_replicas"], 1);
    }
}

#[tokio::test]
async fn a_cluster_of_two_gets_two_replicas_and_a_warning() {
    let nats = Nats::cluster_of(2, "").await;
    nats.api("INFO", Value::Null).await;
    let node = check_it_delivers(Node::on(&nats.url(), Backend::PerClient)).await;
    node.process.logs("add a third server").await;
    assert_eq!(node.metric(r#"stream_settings_weak{stream="changes"}"#).await, 1.0);
    nats.until_inbox().await;
    assert_eq!(nats.stream().await["config"]["num_replicas"], 2);
}

#[tokio::test]
async fn a_node_on_a_leaf_uses_the_hubs_jetstream() {
    let port = free_port();
    let hub = Nats::with_config(&format!(
        "jetstream {{ domain: hub }}\nleafnodes {{ listen: 127.0.0.1:{port} }}"
    ))
    .await;
    let leaf = Nats::with_config(&format!("jetstream: false\n{}", leaf_of(port))).await;
    Node::on(&leaf.url(), Backend::PerClient).launch().await.process.logs("NATS_JS_DOMAIN").await;

    let (receiver, flagsmith) = tokio::join!(FlagApi::start(), Flagsmith::start());
    let setup = Node::on(&leaf.url(), Backend::PerClient)
        .set("NATS_JS_DOMAIN", "hub")
        .config(&webhook(&receiver));
    let far = check_it_delivers(flagsmith.mirrored_by(setup)).await;
    let near = Node::on(&hub.url(), Backend::Shared).start().await;
    let mut stream = far.subscribe("prod").await;
    near.publish("prod", 200).await;
    stream.reaches(200).await;
    hub.until_inbox().await;
    hub.request("flagcast.inbox.prod", r#"{"updated_at":300}"#).await;
    stream.reaches(300).await;
    receiver.until_requests("/audit", 3).await;
    hub.api("STREAM.INFO.flagcast-mirror", Value::Null).await;
    eventually("the client's consumer is acknowledged", async || {
        far.metric(r#"acks_total{consumer="client"}"#).await > 0.0
    })
    .await;
}
