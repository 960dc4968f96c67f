//! Clients as browsers connect: TLS and HTTP/2, with one stream on each connection.

use std::{thread, time::Duration};

use super::table::{self, MEMORY, TIME};
use crate::{
    Size,
    clients::{Clients, Protocol},
    figures::{Figures, median},
    server::{Kind, Options, ServerUnderTest},
};

const BROWSER: Protocol = Protocol::Http2 { streams_each: 1 };
const TLS: Options = Options { tls: true, cluster: false, config: None, files: None };

pub async fn run(size: Size) {
    let (mut kinds, mut figures) =
        ([Kind::Shared, Kind::PerClient, Kind::Nchan], Figures::default());
    for _ in 0..size.rounds {
        for kind in kinds {
            table::round(kind, TLS, BROWSER, size.clients, &mut figures, kind.name()).await;
        }
        for kind in [Kind::Shared, Kind::Nchan] {
            during_handshakes(kind, size.clients / 5, &mut figures).await;
        }
        kinds.rotate_left(1);
    }
    for (ratio, row) in [("**time against Nchan**", TIME), ("**memory against Nchan**", MEMORY)] {
        for name in Kind::FLAGCAST.map(Kind::name) {
            figures.add(
                ratio,
                name,
                figures.median(row, name) / figures.median(row, Kind::Nchan.name()),
            );
        }
    }
    figures.print();
}

/// A second thread of the driver connects twice as many new clients, as fast as it can.
async fn during_handshakes(kind: Kind, clients: usize, figures: &mut Figures) {
    let mut server = ServerUnderTest::start(kind, TLS).await;
    let mut client_set = Clients::connect(&server.client, BROWSER, clients, |_| "prod".into());
    let mut quiet = Vec::new();
    for _ in 0..3 {
        quiet.push(server.fan_out("prod", &mut client_set).await);
    }
    let client = server.client.clone();
    let storm =
        thread::spawn(move || Clients::connect(&client, BROWSER, 2 * clients, |_| "other".into()));
    thread::sleep(Duration::from_micros(50) * clients as u32);
    let mut during = Vec::new();
    while during.is_empty() || !storm.is_finished() {
        during.push(server.fan_out("prod", &mut client_set).await);
    }
    storm.join().unwrap();
    figures.add(&format!("to {clients} clients, ms"), kind.name(), median(quiet));
    figures.add("the same during a storm of handshakes, ms", kind.name(), median(during));
}
