//! The store goes back in time and gives its last sequences out again. Nobody misses the next
//! change, because no id is given out again.

use std::fs;

use serde_json::{Value, json};

use crate::support::{
    Backend, FlagApi, Nats, Node, TIMEOUT, Transport, client::stream_path, eventually, sequence,
};

on_each!(per_client: PerClient, shared: Shared; [
    after_a_restore_everyone_hears_of_the_next_change,
    after_a_power_loss_everyone_hears_of_the_next_change,
]);

fn webhook(receiver: &FlagApi) -> String {
    format!("[[webhooks]]\nname = 'audit'\nurl = '{}/audit'", receiver.url())
}

async fn until_received(receiver: &FlagApi, flag: &str) -> Value {
    let find = || {
        let mut bodies = receiver.requests("/audit").into_iter().map(|request| request.json());
        bodies.find(|body| body["flag_id"] == flag)
    };
    eventually(&format!("the webhook has {flag}"), async || find().is_some()).await;
    find().unwrap()
}

/// `lost` and `next` have the same time, so only their ids tell them apart.
async fn check_everyone_hears(node: &Node, receiver: &FlagApi, lost: &str, next: &str) {
    assert_eq!(sequence(lost), sequence(next), "the store should have reused the sequence");
    assert_ne!(lost, next);
    let mut resumed =
        node.open(Transport::Http11, &stream_path("prod"), &[("last-event-id", lost)]).await;
    assert_eq!(resumed.change().await.id, next);
    let polled = node.get_with("/sse/environments/prod/latest", ("if-none-match", lost)).await;
    assert_eq!((polled.status, polled.json()["id"].as_str()), (200, Some(next)));
    assert_eq!(until_received(receiver, "next").await["id"], next);
}

async fn check_going_back(backend: Backend, folder: &str) {
    let (mut nats, receiver) = tokio::join!(Nats::start(), FlagApi::start());
    // It gets no trial writes, which could take the sequence that is to be reused.
    let stream = json!({ "name": "flagcast", "subjects": ["flagcast.change.*"] });
    nats.api("STREAM.CREATE.flagcast", stream).await;
    let setup = || Node::on(&nats.url(), backend);
    let (early, late) = tokio::join!(setup().config(&webhook(&receiver)).start(), setup().start());
    let mut streams = [early.subscribe("prod").await, late.subscribe("prod").await];
    early.announce("prod", 1, json!({ "flag_id": "kept" })).await;
    until_received(&receiver, "kept").await;

    nats.servers[0].back_up();
    let lost = early.announce("prod", 2, json!({ "flag_id": "lost" })).await;
    until_received(&receiver, "lost").await;
    for stream in &mut streams {
        stream.reaches(2).await;
    }
    let consumer =
        nats.servers[0].store().join("jetstream/$G/streams/flagcast/obs/webhook-audit/o.dat");
    let saved = || fs::read(&consumer).unwrap_or_default();
    // After its version come the acknowledged counts of deliveries, and of the stream.
    let acknowledged = async || saved().get(3) == Some(&(sequence(&lost) as u8));
    eventually("the consumer's state is on disk", acknowledged).await;

    late.process.freeze().await;
    nats.servers[0].restore(folder);
    nats.servers[0].start().await;
    early.process.logs("lost its last messages").await;
    early.until_healthy().await;
    let next = early.announce("prod", 2, json!({ "flag_id": "next" })).await;
    late.process.signal(libc::SIGCONT);
    for stream in &mut streams {
        while stream.change().await.id != next {}
    }
    late.until_healthy().await;
    check_everyone_hears(&late, &receiver, &lost, &next).await;
}

async fn after_a_restore_everyone_hears_of_the_next_change(backend: Backend) {
    check_going_back(backend, "jetstream").await;
}

/// The webhook's consumer and its queue kept what the stream lost.
async fn after_a_power_loss_everyone_hears_of_the_next_change(backend: Backend) {
    check_going_back(backend, "jetstream/$G/streams/flagcast/msgs").await;
}

#[tokio::test]
async fn after_a_restore_of_the_embedded_file_everyone_hears_of_the_next_change() {
    let receiver = FlagApi::start().await;
    let setup = Node::embedded().config(&webhook(&receiver));
    let [file, backup] =
        ["flagcast-data/changes.redb", "backup"].map(|name| setup.dir.path().join(name));
    let run = async |flag: &str| {
        let mut node = setup.clone().start().await;
        let id = node.announce("prod", 2, json!({ "flag_id": flag })).await;
        until_received(&receiver, flag).await;
        node.process.signal(libc::SIGTERM);
        node.process.exit_code(TIMEOUT).await;
        id
    };
    run("kept").await;
    fs::copy(&file, &backup).unwrap();
    let lost = run("lost").await;
    fs::copy(&backup, &file).unwrap();
    let next = run("next").await;
    check_everyone_hears(&setup.start().await, &receiver, &lost, &next).await;
}
