//! Unleash's published SDKs, unchanged, through two nodes.

use futures_util::future::join_all;
use serde_json::json;

use super::Mirrored;
use crate::support::{
    Backend, Node,
    process::{Process, repository, tool},
    unleash::{ALL_PROJECTS, segment},
};

fn run(language: &str, mode: &str, node: &Node) -> Process {
    let script =
        if language == "node" { "tests/sdk/unleash_app.mjs" } else { "tests/sdk/unleash_app.py" };
    let mut command = tool(language);
    command.arg(repository(script)).args([&format!("{}/api", node.url()), ALL_PROJECTS, mode]);
    Process::spawn(command.env("TMPDIR", node.setup.dir.path()))
}

#[tokio::test]
async fn node_and_python_see_a_toggle_a_segment_edit_and_an_archive_streaming_and_polling() {
    let Mirrored { unleash, nodes, nats: _nats } =
        Mirrored::start(Backend::PerClient, |it| it).await;
    let apps = [
        ("node", "streaming"),
        ("python", "polling"),
        ("node", "polling"),
        ("python", "streaming"),
    ];
    let apps: Vec<_> = (0..)
        .zip(apps)
        .map(|(index, (language, mode))| run(language, mode, &nodes[index / 2]))
        .collect();
    let until_all = async |line: &str| drop(join_all(apps.iter().map(|app| app.logs(line))).await);
    until_all("0: off").await;
    for node in &nodes {
        node.until_metric("client_consumers", 1).await;
    }
    unleash.edit(|state| {
        (state.features[0]["enabled"], state.features[0]["strategies"][0]["segments"]) =
            (json!(true), json!([1]));
        state.segments = vec![segment(1, "u1")];
    });
    until_all("1: on").await;
    unleash.edit(|state| state.segments = vec![segment(1, "u2")]);
    until_all("2: off").await;
    unleash.edit(|state| state.segments = vec![segment(1, "u1")]);
    until_all("3: on").await;
    unleash.edit(|state| drop(state.features.remove(0)));
    until_all("4: off").await;
    unleash.until_requests("/api/client/register", 4).await;
}

#[tokio::test]
async fn a_setting_moves_a_polling_node_sdk_to_the_stream() {
    let mirrored =
        Mirrored::start(Backend::Embedded, |it| it.set("FLAGCAST_UNLEASH_FETCH_MODE", "streaming"))
            .await;
    let (node, unleash) = (&mirrored.nodes[0], &mirrored.unleash);
    let app = run("node", "polling", node);
    node.until_metric("streams_open", 1).await;
    app.logs("0: off").await;
    unleash.set_dark_mode(true);
    app.logs("1: on").await;
    let filtered = super::get_features(node, ALL_PROJECTS, "?namePrefix=dark", &[]).await;
    assert!(!filtered.headers.contains_key("fetch-mode"), "the stream has no filters");
}
