//! CPU for quiet streams, with a heartbeat every 15 s.

use crate::{
    Size,
    clients::{Clients, Protocol},
    figures::Figures,
    server::{Kind, Options, ServerUnderTest},
    usage,
};

pub async fn run(size: Size) {
    // Three heartbeats, with the edges of the span well clear of any.
    let (settling, span) = (size.minute / 12, size.minute * 3 / 4);
    let mut figures = Figures::default();
    for kind in [Kind::Shared, Kind::PerClient, Kind::Nchan] {
        let server = ServerUnderTest::start(kind, Options::default()).await;
        let _crowd =
            Clients::connect(&server.client, Protocol::Http1, size.clients, |_| "prod".into());
        server.until_consumers(size.clients).await;
        tokio::time::sleep(settling).await;

        let watched = [("server", server.processes()), ("NATS", server.nats_processes())];
        let before = watched.each_ref().map(|(_, processes)| usage::cpu(processes));
        tokio::time::sleep(span).await;
        for ((who, processes), before) in
            watched.iter().zip(before).filter(|((_, processes), _)| !processes.is_empty())
        {
            let share = (usage::cpu(processes) - before).div_duration_f64(span);
            figures.add(&format!("{who}, % of one core"), kind.name(), 100.0 * share);
        }
    }
    figures.print();
}
