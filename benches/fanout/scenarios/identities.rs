//! Logged-in clients of a Flagsmith that answers 50 of them a second, beside anonymous ones, and
//! beside nginx serving one such answer from a file.

use std::{sync::Arc, time::Duration};

use serde_json::{Value, json};
use tokio::{sync::Semaphore, time::sleep};

use super::refetches::{flags_pool, folder_for_nginx, head, rate, save_answers, through_mirror};
use crate::{
    Size,
    environment::PLANS,
    figures::Figures,
    mirrored::{MirroredApi, listeners},
    pool::Pool,
    server::{Kind, Options, ServerUnderTest},
    support::{
        FlagApi, eventually,
        flag_api::{Received, answer},
        flagsmith::IDENTITIES,
    },
    usage,
};

const RATES: [(&str, &str); 2] =
    [("identity", "`/identities/` per second"), ("gzip", "`/identities/` per second, gzip")];
const ANONYMOUS: &str = "all anonymous clients have their values, ms";
const LOGGED_IN: &str = "all logged-in clients have their own values, ms";
const WORKERS: usize = 2;
const WORK: Duration = Duration::from_millis(40);

pub async fn run(size: Size) {
    let ((_files, directory), mut figures) = (folder_for_nginx(), Figures::default());
    for _ in 0..size.rounds.min(3) {
        let mut text = String::new();
        for kind in Kind::FLAGCAST {
            let (api, name) = (MirroredApi::start().await, kind.name());
            api.api.on(IDENTITIES, |request| Some(answer(200, &stored_identity(request), &[])));
            let (mut server, edit) = api.mirror(kind).await;
            text = edit.text;
            log_in(&server, &text, size, &mut figures).await;
            slow_down(&api.api);
            // Then each answer is also queued for a check, as most are in practice.
            sleep(size.minute).await;

            save_answers(&server, |encoding| request(0, "1.0", encoding), directory).await;
            for (encoding, row) in RATES {
                let mut pool = identities_pool(&server, encoding, size);
                figures.add(row, name, rate(&mut pool, &text, size));
                pool.check_packed_answers();
            }
            let mut client_set = listeners(&mut server, size.clients).await;
            let pools = [flags_pool(&server, "gzip"), identities_pool(&server, "gzip", size)];
            for (row, mut pool) in [ANONYMOUS, LOGGED_IN].into_iter().zip(pools) {
                figures.add(
                    row,
                    name,
                    through_mirror(&mut server, &api, &mut client_set, &mut pool).await,
                );
            }
            assert_eq!(
                server.client.metric(r#"identity_answers_total{traits="guessed"}"#).await,
                0.0
            );
        }
        let options = Options { files: Some(directory), ..Options::default() };
        let nginx = ServerUnderTest::start(Kind::Nchan, options).await;
        for (encoding, row) in RATES {
            figures.add(row, "nginx", rate(&mut flags_pool(&nginx, encoding), &text, size));
        }
    }
    for name in Kind::FLAGCAST.map(Kind::name) {
        let against_nginx = |row| figures.median(row, name) / figures.median(row, "nginx");
        let ratios = [
            (
                "**time against anonymous**",
                figures.median(LOGGED_IN, name) / figures.median(ANONYMOUS, name),
            ),
            ("**per second against nginx**", against_nginx(RATES[0].1)),
            ("**the same with gzip**", against_nginx(RATES[1].1)),
        ];
        ratios.into_iter().for_each(|(row, ratio)| figures.add(row, name, ratio));
    }
    figures.print();
}

fn plan_of(user: usize) -> String {
    "p".repeat(1 + user % PLANS)
}

/// Each client sends four traits. The fifth decides its segment, and only Flagsmith has it.
fn own_traits(user: usize) -> Vec<Value> {
    let traits = [
        ("email", json!(format!("user-{user}@example.com"))),
        ("country", json!("NZ")),
        ("seats", json!(user % 50)),
        ("beta", json!(true)),
    ];
    traits.map(|(key, value)| json!({ "trait_key": key, "trait_value": value })).into()
}

fn request(user: usize, version: &str, encoding: &str) -> String {
    let traits = own_traits(user);
    let body = json!({ "identifier": format!("user-{user}"), "traits": traits }).to_string();
    let head = head(&format!("POST {IDENTITIES} HTTP/{version}"), encoding);
    format!("{head}Content-Length: {}\r\n\r\n{body}", body.len())
}

/// It has no flags, so the copy's are given.
fn stored_identity(request: &Received) -> Value {
    let text = request.uri.query().unwrap_or(str::from_utf8(&request.body).unwrap());
    let digits = text.split_once("user-").unwrap().1.split('"').next().unwrap();
    let user = digits.parse().unwrap();
    let mut traits = own_traits(user);
    traits.push(json!({ "trait_key": "plan", "trait_value": plan_of(user) }));
    json!({ "traits": traits, "flags": [] })
}

fn identities_pool(server: &ServerUnderTest, encoding: &str, size: Size) -> Pool {
    let own =
        |user| (request(user, "1.1", encoding), format!(r#""trait_value":"{}""#, plan_of(user)));
    Pool::with_requests(server.client.port, (0..size.clients).map(own).collect())
}

/// While Flagsmith is still fast, or it would take minutes.
async fn log_in(server: &ServerUnderTest, text: &str, size: Size, figures: &mut Figures) {
    let mut pool = identities_pool(server, "identity", size);
    pool.expect(text);
    // The first tenth also fill the buffers and the encoded flags, which no further identity does.
    let first = size.clients / 10;
    let [before, after] = [first, size.clients - first].map(|count| {
        pool.queued = count;
        pool.finish();
        usage::memory_kib(&server.processes()) * 1024.0
    });
    let (node, name) = (&server.client, server.kind.name());
    let has_all = async || node.metric("identities_remembered").await == size.clients as f64;
    eventually("every identity is remembered", has_all).await;
    let counted = node.metric("identity_memory_bytes").await / size.clients as f64;
    figures.add("bytes for an identity, as counted", name, counted);
    figures.add(
        "bytes for an identity, resident",
        name,
        (after - before) / (size.clients - first) as f64,
    );
}

fn slow_down(api: &FlagApi) {
    let workers = Arc::new(Semaphore::new(WORKERS));
    api.delay(move |request| {
        let (workers, is_slow) = (Arc::clone(&workers), request.uri.path() == IDENTITIES);
        async move {
            if is_slow {
                let _worker = workers.acquire().await;
                sleep(WORK).await;
            }
        }
    });
}
