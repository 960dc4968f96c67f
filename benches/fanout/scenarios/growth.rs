//! What a client costs as clients or environments grow tenfold, and whether a small environment
//! waits for a huge one.

use std::{thread, time::Instant};

use futures_util::future::join_all;

use super::table::{self, MEMORY, TIME};
use crate::{
    Size,
    clients::{Clients, Protocol},
    figures::{Figures, median, millis},
    publisher::Publisher,
    server::{Kind, Options, ServerUnderTest},
    usage,
};

const PUBLISHERS: usize = 16;

pub async fn run(size: Size) {
    let counts = [size.clients / 10, size.clients];
    let mut figures = Figures::default();
    for kind in Kind::FLAGCAST {
        let (mut clients, mut environments) = (Figures::default(), Figures::default());
        for count in counts.into_iter().cycle().take(2 * size.rounds) {
            table::round(
                kind,
                Options::default(),
                Protocol::Http1,
                count,
                &mut clients,
                &count.to_string(),
            )
            .await;
            one_client_each(kind, count, &mut environments).await;
        }
        for (what, samples) in
            [("clients of one environment", clients), ("environments of one client", environments)]
        {
            for (row, unit) in [(TIME, "µs"), (MEMORY, "KiB")] {
                let each = counts.map(|count| {
                    samples.median(row, &count.to_string())
                        * if row == TIME { 1000.0 / count as f64 } else { 1.0 }
                });
                for (count, each) in counts.iter().zip(each) {
                    figures.add(&format!("{count} {what}: {unit} per client"), kind.name(), each);
                }
                figures.add(
                    &format!("**growth in {unit}, {what}**"),
                    kind.name(),
                    each[1] / each[0],
                );
            }
        }
        small_beside_huge(kind, size, &mut figures).await;
    }
    figures.print();
}

/// The time is from the first POST until every environment's client has its change.
async fn one_client_each(kind: Kind, count: usize, figures: &mut Figures) {
    let mut server = ServerUnderTest::start(kind, Options::default()).await;
    let mut publishers =
        join_all((0..PUBLISHERS).map(|_| Publisher::connect(&server.client))).await;
    let memory_before = usage::memory_kib(&server.processes());
    let mut client_set =
        Clients::connect(&server.client, Protocol::Http1, count, |index| format!("env-{index}"));
    server.until_consumers(count).await;

    let mut times = Vec::new();
    for time in 1..=3 {
        let started = Instant::now();
        let listening = thread::spawn(move || {
            (client_set.until_all_have(format!(" {time}.5}}").as_bytes()), client_set)
        });
        join_all(publishers.iter_mut().enumerate().map(async |(first, publisher)| {
            for index in (first..count).step_by(PUBLISHERS) {
                publisher.send_time(&format!("env-{index}"), time).await;
                publisher.confirm().await;
            }
        }))
        .await;
        let ended;
        (ended, client_set) = listening.join().unwrap();
        times.push(millis(ended - started));
        server.settle(count).await;
    }
    let memory = usage::memory_kib(&server.processes()) - memory_before;
    figures.add(TIME, &count.to_string(), median(times));
    figures.add(MEMORY, &count.to_string(), memory / count as f64);
}

async fn small_beside_huge(kind: Kind, size: Size, figures: &mut Figures) {
    let mut server = ServerUnderTest::start(kind, Options::default()).await;
    let mut huge =
        Clients::connect(&server.client, Protocol::Http1, size.clients, |_| "huge".into());
    let mut small = Clients::connect(&server.client, Protocol::Http1, 1, |_| "small".into());
    server.until_consumers(size.clients + 1).await;
    for _ in 0..size.rounds {
        figures.add(
            "a small environment alone, ms",
            kind.name(),
            server.fan_out("small", &mut small).await,
        );

        let first = server.publisher.send("huge").await;
        let listening = thread::spawn(move || (huge.until_all_have(&first.mark), huge));
        server.publisher.confirm().await;
        thread::sleep(std::time::Duration::from_millis(2));
        let second = server.publisher.send("small").await;
        let during = small.until_all_have(&second.mark) - second.at;
        server.publisher.confirm().await;
        let ended;
        (ended, huge) = listening.join().unwrap();
        figures.add("the same, 2 ms into a huge one's fan-out, ms", kind.name(), millis(during));
        figures.add("that huge one, ms", kind.name(), millis(ended - first.at));
        server.settle(size.clients + 1).await;
    }
}
