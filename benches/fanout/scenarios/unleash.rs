//! Unleash's stream: a delta beside the plain fan-out, and what a large hydration costs each client.

use std::{io::Write, net::TcpStream, time::Instant};

use super::table::{self, TIME};
use crate::{
    Size,
    clients::{Clients, Protocol},
    figures::{Figures, median, millis},
    peer::unleash_request,
    server::{Kind, Options, ServerUnderTest},
    support::unleash::{ALL_PROJECTS, FEATURES, Unleash, feature},
    usage,
};

const DELTA_TIME: &str = "from the poll that finds a change to the last delta, ms";

pub async fn run(size: Size) {
    // The driver's own thread blocks while it reads.
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
    let unleash = runtime.spawn(Unleash::start()).await.unwrap();
    let config = format!(
        "[environments.prod.upstream]\nkind = 'unleash'\nurl = '{}'\nkey = '{ALL_PROJECTS}'",
        unleash.url()
    );
    let options = Options { config: Some(config.leak()), ..Options::default() };
    let (mut figures, mut plain) = (Figures::default(), Figures::default());
    for _ in 0..size.rounds {
        for kind in Kind::FLAGCAST {
            deltas(kind, options, &unleash, size.clients, &mut figures).await;
            table::round(
                kind,
                Options::default(),
                Protocol::Http1,
                size.clients,
                &mut plain,
                kind.name(),
            )
            .await;
            hydrations(kind, options, &unleash, size.clients / 10, &mut figures).await;
        }
    }
    for column in Kind::FLAGCAST.map(Kind::name) {
        let plain = plain.median(TIME, column);
        figures.add("the plain fan-out, ms", column, plain);
        figures.add(
            "**the delta against the plain fan-out**",
            column,
            figures.median(DELTA_TIME, column) / plain,
        );
    }
    figures.print();
    runtime.shutdown_background();
}

async fn start(
    kind: Kind,
    options: Options,
    unleash: &Unleash,
    features: usize,
) -> ServerUnderTest {
    unleash.edit(|state| {
        state.features =
            (0..features).map(|n| feature(&format!("feature-{n}"), "default", true)).collect()
    });
    let server = ServerUnderTest::start(kind, options).await;
    server.flagcast().unwrap().0.until_status("/sse/environments/prod/latest", 200).await;
    server
}

async fn deltas(
    kind: Kind,
    options: Options,
    unleash: &Unleash,
    clients: usize,
    figures: &mut Figures,
) {
    let mut server = start(kind, options, unleash, 100).await;
    let mut client_set =
        Clients::connect(&server.client, Protocol::Unleash, clients, |_| ALL_PROJECTS.into());
    server.until_consumers(clients).await;
    let mut times = Vec::new();
    for change in 0..3 {
        // Just after a poll, so that the next one finds it.
        unleash.until_polled(1).await;
        let (mark, polls) = (format!("change {change}"), unleash.requests(FEATURES).len());
        unleash.edit(|state| state.features[0]["description"] = mark.clone().into());
        let heard_at = client_set.until_all_have(mark.as_bytes());
        times.push(millis(heard_at - unleash.requests(FEATURES)[polls].at));
        server.settle(clients).await;
    }
    figures.add(DELTA_TIME, kind.name(), median(times));
}

async fn hydrations(
    kind: Kind,
    options: Options,
    unleash: &Unleash,
    clients: usize,
    figures: &mut Figures,
) {
    let server = start(kind, options, unleash, 20 * clients).await;
    let connect =
        |count| Clients::connect(&server.client, Protocol::Unleash, count, |_| ALL_PROJECTS.into());
    let (_first, processes, column) = (connect(1), server.processes(), kind.name());
    let body = server.client.get_with(FEATURES, ("authorization", ALL_PROJECTS)).await.body;
    figures.add("a large hydration, MiB", column, body.len() as f64 / f64::from(1 << 20));

    let before = usage::memory_kib(&processes);
    let stop_reading = |_| {
        let mut socket = TcpStream::connect(("127.0.0.1", server.client.port)).unwrap();
        socket.write_all(unleash_request(ALL_PROJECTS).as_bytes()).unwrap();
        socket.peek(&mut [0]).unwrap();
        socket
    };
    let _stalled: Vec<_> = (0..clients).map(stop_reading).collect();
    let stalled = usage::memory_kib(&processes);
    figures.add(
        &format!("memory for each of {clients} that stop reading it, KiB"),
        column,
        (stalled - before) / clients as f64,
    );

    let began = Instant::now();
    let _readers = connect(clients);
    figures.add(
        &format!("until {clients} that connect together have it, ms"),
        column,
        millis(began.elapsed()),
    );
    figures.add(
        "memory for each of those, KiB",
        column,
        (usage::memory_kib(&processes) - stalled) / clients as f64,
    );
}
