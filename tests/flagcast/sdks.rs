//! The published SDKs, unchanged. Only the flag API is a stand-in.

use serde_json::json;

use crate::{
    dialects::CONFIG,
    mirror::Mirrored,
    support::{
        Backend, FlagApi, Install,
        browser::browse,
        documents::{document, feature},
        examples_in,
        flag_api::{DOCUMENT, EVALUATE},
        flagsmith::UpdatedAt,
        node::Setup,
        process::{Process, free_port, repository, tool},
        proxy::Proxy,
    },
};

const BEFORE: (&str, &str) = ("2024-12-26T16:18:08.760000+00:00", "1735229888.76");
/// One microsecond later: any rounding on the way would hide it.
const AFTER: (&str, &str) = ("2024-12-26T16:18:08.760001+00:00", "1735229888.760001");

fn set_flagsmith_banner(api: &FlagApi, value: &str, (time, seconds): (&str, &str)) {
    let features = [feature("banner", true, json!(value))];
    api.serve(DOCUMENT, document(time, &features, &[]), &[]);
    api.serve("/api/v1/flags/", json!(features), &[("x-flagsmith-document-updated-at", seconds)]);
}

/// What Flagsmith's task processor sends, with the library that it uses.
async fn announce(install: &Install, time: &str) {
    let mut command = tool("python");
    command.arg(repository("tests/sdk/task_processor.py"));
    let mut process =
        Process::spawn(command.args([&install.publisher().url(), crate::support::TOKEN, time]));
    assert_eq!(process.exit_code(crate::support::TIMEOUT).await, Some(0));
}

#[tokio::test]
async fn flagsmiths_python_sdk_shows_the_changed_value() {
    let (install, api) = (Install::start(Backend::PerClient).await, FlagApi::start().await);
    set_flagsmith_banner(&api, "old", BEFORE);
    let script = repository("tests/sdk/flagsmith_app.py");
    let app = Process::spawn(tool("python").arg(script).args([api.url(), install.url()]));
    app.logs("banner=old").await;
    install.until_metric("client_consumers", 1).await;

    set_flagsmith_banner(&api, "new", AFTER);
    announce(&install, AFTER.0).await;
    app.logs("banner=new").await;
    assert!(!app.log().contains("Error"), "{}", app.log());
}

#[tokio::test]
async fn flagsmiths_javascript_sdk_shows_the_changed_value_from_another_origin() {
    let (install, api) = (Install::start(Backend::PerClient).await, FlagApi::start().await);
    set_flagsmith_banner(&api, "old", BEFORE);
    let _browser =
        browse(&format!("{}/tests/sdk/flagsmith.html?flagcast={}/", api.url(), install.url()));
    api.until_reported("banner=old").await;
    install.until_metric("client_consumers", 1).await;

    set_flagsmith_banner(&api, "new", AFTER);
    announce(&install, AFTER.0).await;
    api.until_reported("banner=new").await;
}

/// Each SDK hears from one node, and fetches from another. Flagsmith announces nothing.
#[tokio::test]
async fn flagsmiths_sdks_see_every_flip_through_a_mirror() {
    let Mirrored { flagsmith, nodes, nats: _nats } = Mirrored::start(Backend::PerClient).await;
    let (api, stream) = (nodes[0].url(), nodes[1].url());
    let script = repository("tests/sdk/flagsmith_app.py");
    let app = Process::spawn(tool("python").arg(script).args([&api, &stream]));
    let page = format!("{}/tests/sdk/flagsmith.html", flagsmith.url());
    let _browser = browse(&format!("{page}?api={api}&flagcast={stream}/"));
    tokio::join!(app.logs("banner=old"), flagsmith.until_reported("banner=old"));
    nodes[1].until_metric("client_consumers", 2).await;

    for updated_at in UpdatedAt::ALL {
        flagsmith.set_banner_with(updated_at, format!("{updated_at:?}"));
        let report = format!("banner={updated_at:?}");
        tokio::join!(app.logs(&report), flagsmith.until_reported(&report));
    }
    assert!(!app.log().contains("Error"), "{}", app.log());
}

fn on_a_fixed_port(node: Setup) -> Setup {
    node.config(CONFIG).set("LISTEN_ADDR", format!("127.0.0.1:{}", free_port()))
}

#[tokio::test]
async fn flipswitchs_python_sdk_hears_of_a_change_and_of_one_made_while_it_was_away() {
    let (mut install, api) =
        tokio::join!(Install::with(Backend::PerClient, on_a_fixed_port), FlagApi::start());
    api.serve(EVALUATE, json!({ "flags": [] }), &[]);
    let ingress = Proxy::nginx(|port| {
        format!(
            "server {{ listen 127.0.0.1:{port}; location / {{ proxy_pass {}; }}
               location = /api/v1/flags/events {{ proxy_pass {}; proxy_http_version 1.1; }} }}",
            api.url(),
            install.url()
        )
    })
    .await;
    let app = Process::spawn(
        tool("python").arg(repository("tests/sdk/flipswitch_app.py")).arg(ingress.url()),
    );
    app.logs("changed=None\n").await;
    install.publisher().announce("env", 1, json!({ "flag_key": "dark-mode" })).await;
    app.logs("changed=dark-mode").await;

    install.process.kill();
    install.publisher().announce("env", 2, json!({ "flag_key": "missed" })).await;
    install.kill_and_restart().await;
    let refetches = async || app.log().matches("changed=None").count() == 2;
    crate::support::eventually("it is told to refetch everything", refetches).await;
}

#[tokio::test]
async fn openfeatures_web_provider_shows_a_change_and_one_made_while_it_was_away() {
    let (mut install, api) =
        tokio::join!(Install::with(Backend::PerClient, on_a_fixed_port), FlagApi::start());
    let set_banner = |value| {
        let flags = json!([{ "key": "banner", "value": value, "reason": "STATIC" }]);
        api.serve(EVALUATE, json!({ "flags": flags }), &[]);
    };
    set_banner("old");
    // The flag API does not name the stream. The rule in the docs does.
    let rule = examples_in("openfeature.md", "nginx").remove(0);
    let rule = rule
        .replace("http://flag-api:8016", &api.url())
        .replace("https://realtime.example.com", &install.url());
    let proxy = Proxy::nginx(|port| {
        format!(
            "server {{ listen 127.0.0.1:{port}; {rule} location / {{ proxy_pass {}; }} }}",
            api.url()
        )
    })
    .await;
    let _browser = browse(&format!("{}/tests/sdk/ofrep.html", proxy.url()));
    api.until_reported("ready=old").await;
    // The second is its answer to the event that every new stream gets.
    api.until_requests(EVALUATE, 2).await;
    set_banner("new");
    install.publisher().publish("production", 1).await;
    api.until_reported("changed=new").await;

    install.process.kill();
    set_banner("missed");
    install.publisher().publish("production", 2).await;
    install.kill_and_restart().await;
    api.until_reported("changed=missed").await;
}
