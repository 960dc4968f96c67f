//! WebSocket clients, each with a context of its own and 100 flags, beside the plain fan-out.

use std::{ops::Range, sync::mpsc, thread};

use serde_json::{Value, json};

use super::table::{self, MEMORY, TIME};
use crate::{
    Size,
    clients::{Clients, Protocol},
    environment::{PLANS, hundred_flags, hundred_flags_and_a_new_rule, many_rules},
    figures::{Figures, median, millis},
    server::{Kind, Options, ServerUnderTest},
    support::{FlagApi, flag_api::DOCUMENT},
    usage,
};

const DIFF_TIME: &str = "POST to last diff, ms";
const DIFF_TIME_AFTER_RULE: &str = "the same if a rule changes too, ms";
const CHANGES_PER_ROUND: u64 = 5;

pub async fn run(size: Size) {
    // The driver's own thread blocks while it reads.
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
    let api = runtime.spawn(FlagApi::start()).await.unwrap();
    let config = format!("[environments.prod]\nkeys = ['key']\n{}", api.evaluator("flagsmith"));
    let options = Options { config: Some(config.leak()), ..Options::default() };

    let (mut figures, mut plain) = (Figures::default(), Figures::default());
    let cases = [size.clients / 10, size.clients].into_iter().flat_map(|clients| {
        Kind::FLAGCAST.map(|kind| (kind, clients, format!("{}, {clients}", kind.name())))
    });
    for _ in 0..size.rounds {
        for (kind, clients, column) in cases.clone() {
            round(
                ServerUnderTest::start(kind, options).await,
                &api,
                clients,
                &mut figures,
                &column,
            )
            .await;
            table::round(kind, options, Protocol::Http1, clients, &mut plain, &column).await;
        }
    }
    for (_, _, column) in cases {
        let plain = plain.median(TIME, &column);
        figures.add("the plain fan-out, ms", &column, plain);
        for (ratio, row) in [
            ("**time against the plain fan-out**", DIFF_TIME),
            ("**the same if a rule changes too**", DIFF_TIME_AFTER_RULE),
        ] {
            figures.add(ratio, &column, figures.median(row, &column) / plain);
        }
    }
    figures.print();
    println!();
    beside_evaluations(options, &api, size).await.print();
    runtime.shutdown_background();
}

async fn round(
    mut server: ServerUnderTest,
    api: &FlagApi,
    clients: usize,
    figures: &mut Figures,
    column: &str,
) {
    let processes = server.processes();
    let memory_before = usage::memory_kib(&processes);
    api.serve(DOCUMENT, hundred_flags(1), &[]);
    let mut client_set = connect(&server, clients);
    server.until_consumers(clients).await;

    let (requests_before, cpu_before) = (api.requests(DOCUMENT).len(), usage::cpu(&processes));
    let times = 2..2 + CHANGES_PER_ROUND;
    let time =
        time_to_last_diff(&mut server, api, &mut client_set, times.clone(), hundred_flags).await;
    let (changes, clients) = (CHANGES_PER_ROUND as f64, clients as f64);
    let cpu = usage::cpu(&processes) - cpu_before;
    figures.add(DIFF_TIME, column, time);
    figures.add("CPU per delivery, µs", column, 1000.0 * millis(cpu) / (clients * changes));
    figures.add(MEMORY, column, (usage::memory_kib(&processes) - memory_before) / clients);
    let requests = api.requests(DOCUMENT).len() - requests_before;
    figures.add("requests to the flag API per change", column, requests as f64 / changes);

    let (times, document) =
        (times.end..times.end + CHANGES_PER_ROUND, hundred_flags_and_a_new_rule);
    let time = time_to_last_diff(&mut server, api, &mut client_set, times, document).await;
    figures.add(DIFF_TIME_AFTER_RULE, column, time);
}

/// The median, in milliseconds, of a change at each of `times`.
async fn time_to_last_diff(
    server: &mut ServerUnderTest,
    api: &FlagApi,
    client_set: &mut Clients,
    times: Range<u64>,
    document: fn(u64) -> Value,
) -> f64 {
    let mut samples = Vec::new();
    for time in times {
        api.serve(DOCUMENT, document(time), &[]);
        let sent = server.publisher.send_time("prod", time).await;
        let last_at = client_set.until_all_have(format!("revision {time}").as_bytes());
        samples.push(millis(last_at - sent.at));
        server.publisher.confirm().await;
        server.settle(client_set.streams()).await;
    }
    median(samples)
}

fn connect(server: &ServerUnderTest, clients: usize) -> Clients {
    Clients::connect(&server.client, Protocol::WebSocket, clients, |client| {
        let plan = "p".repeat(1 + client % PLANS);
        json!({ "user_id": format!("u_{client}"), "plan": plan, "custom": { "country": "US" } })
            .to_string()
    })
}

/// A small environment's change is sent as soon as the first WebSocket client has its diff.
async fn beside_evaluations(options: Options, api: &FlagApi, size: Size) -> Figures {
    let (mut figures, clients) = (Figures::default(), size.clients / 2);
    let [all, beside] =
        ["last diff, with 400 flags and 200 segments, ms", "a small environment meanwhile, ms"];
    for kind in Kind::FLAGCAST {
        api.serve(DOCUMENT, many_rules(1), &[]);
        let mut server = ServerUnderTest::start(kind, options).await;
        let mut many = connect(&server, clients);
        let mut small = Clients::connect(&server.client, Protocol::Http1, 1, |_| "small".into());
        server.until_consumers(clients + 1).await;
        many.discard_events();
        let column = format!("{}, {clients}", kind.name());
        for time in 2..2 + size.rounds as u64 {
            api.serve(DOCUMENT, many_rules(time), &[]);
            let (first, (has_begun, begun)) =
                (server.publisher.send_time("prod", time).await, mpsc::channel());
            let listening = thread::spawn(move || {
                let on_heard = |count| _ = (count > 0).then(|| has_begun.send(()));
                (many.until_all_have_with(format!("revision {time}").as_bytes(), on_heard), many)
            });
            server.publisher.confirm().await;
            begun.recv().unwrap();
            let second = server.publisher.send("small").await;
            figures.add(beside, &column, millis(small.until_all_have(&second.mark) - second.at));
            server.publisher.confirm().await;
            let ended;
            (ended, many) = listening.join().unwrap();
            figures.add(all, &column, millis(ended - first.at));
            server.settle(clients + 1).await;
        }
    }
    figures
}
