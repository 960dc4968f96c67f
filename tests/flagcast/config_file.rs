//! Reading the config file.

use std::fs;

use crate::support::{Node, examples_in, process::repository};

#[tokio::test]
async fn a_bad_file_stops_the_start_with_its_line_and_cause_and_no_secret() {
    let hook = "[[webhooks]]\nname = 'a'\nurl = 'http://127.0.0.1:9'\n";
    for (text, expected) in [
        ("[environment.a]", "line 1: unknown key \"environment\""),
        ("[environments.shop.eu]", "quotes around a name that has a dot"),
        ("[environments.a]\nkeys = ['s3cret]", "line 2: "),
        ("[environments.a]\nkeys = [s3cret]", "line 2: "),
        ("[environments.a]\nkeys = [\n'',\n]", "line 3: keys: is empty"),
        (
            "[environments.a]\nkeys = ['sha256:s3cret']",
            "line 2: keys: sha256: must be followed by 64",
        ),
        ("[environments.a]\nkeys = ['env:UNSET']", "line 2: keys: the variable UNSET is not set"),
        (
            "[environments.a]\nkeys = ['s3cret']\n[environments.b]\nkeys = ['s3cret']",
            "line 4: keys: this key belongs to another",
        ),
        ("[environments.a]\nprivate = 'perhaps'", "line 2: private: "),
        (
            "[environments.a]\nevaluator = { kind = 'flagsmith', url = 'a' }",
            "line 2: key is required",
        ),
        (
            "\n[[sources]]\nkind = 'kafka'",
            "line 3: kind: \"kafka\" is unknown; use postgres or relay",
        ),
        (
            "[[sources]]\nkind = 'postgres'\nurl = 'mysql://u:s3cret@h'",
            "line 3: url: expected a URL",
        ),
        ("[[sources]]\nkind = 'relay'\nurl = 'a'", "line 1: environments is required"),
        ("[[webhooks]]\nname = 'a'\nurl = 'http://u:s3/cret@h'", "line 3: url: "),
        ("[[webhooks]]\nname = 'a'\nurl = 'h'\nheaders.Connection = 's3cret'", "line 4: headers: "),
        ("[[webhooks]]\nname = 'a'\nurl = 'u:s3cret@h'\nheaders.Authorization = 'x'", "keep one"),
        (
            "[[sources]]\nkind = 'postgres'\nurl = 'postgres://u:s3cret@h?schema=a'",
            "no parameter schema",
        ),
        (&format!("{hook}actions = []"), "line 4: actions: is empty"),
        (&format!("{hook}{hook}"), "line 5: name: another webhook has this name"),
        (&format!("a = {}", "[".repeat(100_000)), "line 1: "),
    ] {
        let (code, log) = Node::embedded().config(text).refusal().await;
        assert!(
            code == Some(2) && log.contains(expected) && !log.contains("s3cret"),
            "{expected}: {log}"
        );
    }
}

#[tokio::test]
async fn a_file_saved_on_windows_reads_the_same() {
    let text = "\u{feff}[environments.a]\r\nkeys = ['clé']\r\n";
    for bytes in [text.into(), text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()] {
        let setup = Node::embedded().config("");
        fs::write(setup.dir.path().join("flagcast.toml"), bytes).unwrap();
        setup.start().await.stream("/v1/stream/a?token=cl%C3%A9").await;
    }
}

#[tokio::test]
async fn a_legacy_encoding_is_refused_outside_comments() {
    let setup = Node::embedded().config("");
    fs::write(
        setup.dir.path().join("flagcast.toml"),
        b"# caf\xe9\nenvironments.a.keys = ['cl\xe9']",
    )
    .unwrap();
    assert!(setup.refusal().await.1.contains("line 2: save the file as UTF-8"));
}

#[tokio::test]
async fn a_prefixed_nats_url_does_not_leave_a_node_on_the_embedded_store() {
    let (code, log) = Node::embedded().set("FLAGCAST_NATS_URL", "nats://s3cret@h").refusal().await;
    assert!(code == Some(2) && log.contains("the variable is NATS_URL") && !log.contains("s3cret"));
}

/// A file is read whole before anything connects, so a bad setting elsewhere ends it in time.
#[tokio::test]
async fn every_example_in_the_docs_is_accepted() {
    let pages = fs::read_dir(repository("docs")).unwrap().map(|page| page.unwrap().path());
    let pages = pages.filter(|page| page.extension().is_some_and(|kind| kind == "md"));
    let examples: Vec<_> = pages.flat_map(|page| examples_in(page, "toml")).collect();
    assert!(examples.len() >= 5);
    for example in examples {
        let names = example.split("\"env:").skip(1).map(|rest| rest.split('"').next().unwrap());
        let setup = names.fold(Node::embedded().config(&example), |setup, name| {
            setup.set(name, if name == "SERVER_KEY" { "ser.key" } else { "postgres://h/d" })
        });
        let (_, log) = setup.set("FLAGCAST_DELIVERY", "none").refusal().await;
        assert!(
            log.contains("FLAGCAST_DELIVERY") && !log.contains("FLAGCAST_CONFIG"),
            "{example}\n{log}"
        );
    }
}
