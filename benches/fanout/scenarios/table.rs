//! HTTP/1.1 clients on one environment: time, memory, CPU and the rate of subscribing.

use std::time::Instant;

use crate::{
    Size,
    clients::{Clients, Protocol},
    figures::{Figures, median, millis},
    publisher::Publisher,
    server::{Kind, Options, ServerUnderTest},
    usage,
};

pub const TIME: &str = "POST to last client, ms";
pub const MEMORY: &str = "memory per client, KiB";
const RATE: &str = "subscribes per second";
const CHANGES_PER_ROUND: usize = 5;

pub async fn run(size: Size, options: Options) {
    let mut kinds = [&Kind::FLAGCAST[..], &[Kind::Nchan], &Kind::FLOORS].concat();
    let mut figures = Figures::default();
    for _ in 0..size.rounds {
        for &kind in &kinds {
            round(kind, options, Protocol::Http1, size.clients, &mut figures, kind.name()).await;
        }
        kinds.rotate_left(1);
    }

    let (nchan, floor) = (Kind::Nchan.name(), floor_time(&figures));
    let floor_rate = Kind::FLOORS.map(|floor| figures.median(RATE, floor.name()));
    let floor_rate = floor_rate.into_iter().fold(0.0, f64::max);
    for name in Kind::FLAGCAST.map(Kind::name) {
        let time = figures.median(TIME, name);
        figures.add("**time against Nchan**", name, time / figures.median(TIME, nchan));
        figures.add("**time against the faster floor**", name, time / floor);
        figures.add(
            "**subscribes against Nchan**",
            name,
            figures.median(RATE, name) / figures.median(RATE, nchan),
        );
        figures.add(
            "**subscribes against the faster floor**",
            name,
            figures.median(RATE, name) / floor_rate,
        );
    }
    figures.print();
}

pub fn floor_time(figures: &Figures) -> f64 {
    Kind::FLOORS
        .map(|floor| figures.median(TIME, floor.name()))
        .into_iter()
        .fold(f64::MAX, f64::min)
}

/// A new server, a new set of clients, one change to warm up, and a few that are measured.
pub async fn round(
    kind: Kind,
    options: Options,
    protocol: Protocol,
    connections: usize,
    figures: &mut Figures,
    column: &str,
) {
    let mut server = ServerUnderTest::start(kind, options).await;
    let processes = [server.processes(), server.nats_processes()];
    let memory = || processes.each_ref().map(|processes| usage::memory_kib(processes));
    let cpu = || processes.each_ref().map(|processes| usage::cpu(processes));
    let memory_before = memory();

    let (cpu_at_start, started) = (cpu(), Instant::now());
    let mut client_set = Clients::connect(&server.client, protocol, connections, |_| "prod".into());
    let (subscribing, clients) = (started.elapsed(), client_set.streams() as f64);
    let subscribing_cpu = cpu()[0] - cpu_at_start[0];
    server.until_consumers(client_set.streams()).await;
    let last_consumer = started.elapsed();

    // Connecting millions takes so long that the node closes an idle connection.
    server.publisher = Publisher::connect(&server.client).await;
    server.fan_out("prod", &mut client_set).await;
    let (cpu_before, mut times) = (cpu(), Vec::new());
    for _ in 0..CHANGES_PER_ROUND {
        times.push(server.fan_out("prod", &mut client_set).await);
    }
    let (cpu_after, memory_after) = (cpu(), memory());
    let micros_each = |who: usize| {
        1000.0 * millis(cpu_after[who] - cpu_before[who]) / (clients * CHANGES_PER_ROUND as f64)
    };
    let kib_each = |who: usize| (memory_after[who] - memory_before[who]) / clients;

    figures.add(TIME, column, median(times));
    figures.add("CPU per delivery, µs", column, micros_each(0));
    figures.add(MEMORY, column, kib_each(0));
    figures.add(RATE, column, clients / subscribing.as_secs_f64());
    figures.add("CPU per subscribe, µs", column, 1000.0 * millis(subscribing_cpu) / clients);
    if kind == Kind::PerClient {
        figures.add("POST to last ack, ms", column, millis(server.last_ack));
        figures.add("first connect to last consumer, ms", column, millis(last_consumer));
        figures.add("NATS: CPU per delivery, µs", column, micros_each(1));
        figures.add("NATS: memory per client, KiB", column, kib_each(1));
    }
}
