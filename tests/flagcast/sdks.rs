//! The published SDKs, unchanged. Only the flag API is a stand-in.

mod flag_api;

use flag_api::FlagApi;
use serde_json::json;

use crate::support::{
    Backend, Install,
    process::{Process, repository, tool},
};

const BEFORE: (&str, &str) = ("2024-12-26T16:18:08.760000+00:00", "1735229888.76");
/// One microsecond later: any rounding on the way would hide it.
const AFTER: (&str, &str) = ("2024-12-26T16:18:08.760001+00:00", "1735229888.760001");

fn set_flagsmith_banner(api: &FlagApi, value: &str, (time, seconds): (&str, &str)) {
    let state = json!({
        "feature": { "id": 1, "name": "banner", "type": "STANDARD" },
        "enabled": true,
        "feature_state_value": value,
        "django_id": 1,
        "featurestate_uuid": "00000000-0000-0000-0000-000000000001",
        "multivariate_feature_state_values": [],
    });
    let document = json!({
        "id": 1,
        "api_key": "client-key",
        "name": "production",
        "updated_at": time,
        "feature_states": [state],
        "identity_overrides": [],
        "project": { "id": 1, "name": "shop", "segments": [] },
    });
    api.serve("/api/v1/environment-document/", document, &[]);
    api.serve("/api/v1/flags/", json!([state]), &[("x-flagsmith-document-updated-at", seconds)]);
}

/// What Flagsmith's task processor sends, with the library that it uses.
async fn announce(install: &Install, time: &str) {
    let mut command = tool("python");
    command.arg(repository("tests/sdk/task_processor.py"));
    let mut process =
        Process::spawn(command.args([&install.publisher().url(), crate::support::TOKEN, time]));
    assert_eq!(process.exit_code(crate::support::PATIENCE).await, Some(0));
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
    let _browser = api.browse(&format!("tests/sdk/flagsmith.html?flagcast={}/", install.url()));
    api.until_reported("banner=old").await;
    install.until_metric("client_consumers", 1).await;

    set_flagsmith_banner(&api, "new", AFTER);
    announce(&install, AFTER.0).await;
    api.until_reported("banner=new").await;
}
