//! The console, driven in Chromium. With `CONSOLE_SCREENSHOTS`, it leaves pictures in that folder.

use std::time::Duration;

use futures_util::future::join_all;
use serde_json::{Value, json};

use crate::{
    support::{
        Backend, FlagApi, Flagsmith, Nats, Node, Socket, TIMEOUT,
        documents::{document, feature, segment},
        flag_api::DOCUMENT,
        flagsmith::Outage,
        node::ADMIN_TOKEN,
        process::{Process, free_port, repository, tool},
        within,
    },
    values::config,
};

#[tokio::test]
async fn the_console_shows_an_install_as_text_and_comes_back_after_a_restart() {
    let (nats, api, flagsmith) = tokio::join!(Nats::start(), FlagApi::start(), Flagsmith::start());
    let features = [
        feature("dark_mode", true, Value::Null),
        feature("new_checkout", false, Value::Null),
        feature("rate_limit", true, json!(500)),
    ];
    let for_pro = segment("pro", &[feature("new_checkout", true, Value::Null)]);
    api.serve(DOCUMENT, document(10_000, &features, &[for_pro]), &[]);
    let config = config(&api, "flagsmith").replace("'key'", "'ff_prod_a1b2c3d4e5f6g7h8i9j0'");
    let setup = |host| {
        let setup = Node::on(&nats.url(), Backend::Shared).config(&config).set("HOSTNAME", host);
        flagsmith
            .mirrored_by(setup)
            .set("FLAGCAST_ADMIN_TOKEN", ADMIN_TOKEN)
            .set("LISTEN_ADDR", format!("127.0.0.1:{}", free_port()))
    };
    let (mut here, there) = tokio::join!(setup("flagcast-0").start(), setup("flagcast-1").start());
    let _streams = join_all((0..60).map(|client| {
        [&here, &there][client % 2].subscribe(if client % 5 == 0 { "staging" } else { "env" })
    }))
    .await;

    let mut driver = tool("node");
    driver.arg(repository("tests/console/drive.mjs")).arg(tool("chromium").get_program());
    let mut driver = Process::spawn(driver.args([&here.url(), ADMIN_TOKEN, crate::support::TOKEN]));
    let mut traffic = tokio::time::interval(Duration::from_millis(700));
    let mut round = 0;
    within(9 * TIMEOUT, "the driver asks for a restart", async || {
        assert!(driver.is_running());
        traffic.tick().await;
        round += 1;
        let flag = ["dark_mode", "new_checkout", "rate_limit"][round % 3];
        there
            .announce(
                if round % 4 == 0 { "staging" } else { "env" },
                1,
                json!({ "flag_key": flag }),
            )
            .await;
        let context =
            json!({ "user_id": format!("u_{round}"), "plan": (["free", "pro"][round % 2]) });
        Socket::subscribed(&there, "ff_prod_a1b2c3d4e5f6g7h8i9j0", context).await;
        if driver.log().contains("fail the flag API") {
            flagsmith.fail(Outage::status(502, ""));
        }
        driver.log().contains("stop the node")
    })
    .await;
    here.process.kill();
    within(3 * TIMEOUT, "the console has backed off", async || {
        driver.log().contains("start the node")
    })
    .await;
    let _here = here.setup.clone().start().await;
    assert_eq!(driver.exit_code(3 * TIMEOUT).await, Some(0));
}
