//! Pages that send cookies, for a gateway in front of the node.

use crate::support::{FlagApi, Node, Transport, browser::browse, client::stream_path};

#[tokio::test]
async fn chromium_takes_a_stream_with_credentials_only_from_a_listed_origin() {
    let (listed, other) = tokio::join!(FlagApi::start(), FlagApi::start());
    let node = Node::embedded().set("FLAGCAST_CORS_ORIGINS", listed.url()).start().await;
    node.publish("env", 7).await;
    for (site, report) in [(&listed, "heard=7"), (&other, "refused")] {
        let _browser =
            browse(&format!("{}/tests/sdk/cookies.html?node={}", site.url(), node.url()));
        site.until_reported(report).await;
    }
}

#[tokio::test]
async fn an_origin_is_echoed_however_it_was_spelt_and_others_keep_the_star() {
    let origins = "HTTPS://App.Example:443/, capacitor://localhost";
    let node = Node::embedded().set("FLAGCAST_CORS_ORIGINS", origins).start().await;
    for (origin, is_listed) in [
        ("https://app.example", true),
        ("capacitor://localhost", true),
        ("http://app.example", false),
    ] {
        for transport in [Transport::Http11, Transport::Http2] {
            let headers = node
                .open(transport, &stream_path("env"), &[("origin", origin)])
                .await
                .headers
                .clone();
            let allowed: Vec<_> = headers.get_all("access-control-allow-origin").iter().collect();
            assert_eq!(allowed, [if is_listed { origin } else { "*" }]);
            assert_eq!(headers.contains_key("access-control-allow-credentials"), is_listed);
            assert_eq!(headers["vary"], "Origin");
        }
    }
    for bad in ["*", "app.example", "https://*.example"] {
        let (code, log) = Node::embedded().set("FLAGCAST_CORS_ORIGINS", bad).refusal().await;
        assert!(code == Some(2) && log.contains("is not an origin"), "{log}");
    }
}
