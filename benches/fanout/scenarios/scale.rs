//! Millions of HTTP/2 streams on one node, multiplexed as a proxy would.

use super::table::{self, MEMORY, TIME};
use crate::{
    Size,
    clients::Protocol,
    figures::Figures,
    server::{Kind, Options},
};

pub async fn run(size: Size) {
    let (streams_each, mut figures) = (size.clients / 10, Figures::default());
    let column = |connections| format!("{connections} connections of {streams_each} streams");
    let sizes = [size.clients / 10, size.clients / 2];
    for connections in sizes.into_iter().cycle().take(2 * size.rounds) {
        let (protocol, column) = (Protocol::Http2 { streams_each }, column(connections));
        table::round(
            Kind::Shared,
            Options::default(),
            protocol,
            connections,
            &mut figures,
            &column,
        )
        .await;
    }
    let [fewer, more] = sizes.map(column);
    for (ratio, row, share) in [("time", TIME, 5.0), ("memory", MEMORY, 1.0)] {
        let growth = figures.median(row, &more) / figures.median(row, &fewer) / share;
        figures.add(&format!("**{ratio} for each stream, against the fewer**"), &more, growth);
    }
    figures.print();
}
