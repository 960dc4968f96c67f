//! A million HTTP/2 streams on one node, multiplexed as a proxy would, and browsers' one each.

use super::table::{self, TIME};
use crate::{
    Size,
    clients::Protocol,
    figures::Figures,
    server::{Kind, Options},
};

pub async fn run(size: Size) {
    let (connections, streams_each) = (size.clients / 10, size.clients / 10);
    let many = format!("{connections} connections of {streams_each} streams");
    let single = format!("{} connections of one stream", size.clients);
    let mut figures = Figures::default();
    for _ in 0..size.rounds {
        for (kind, protocol, connections, column) in [
            (Kind::Shared, Protocol::Http2 { streams_each }, connections, many.as_str()),
            (Kind::Shared, Protocol::Http2 { streams_each: 1 }, size.clients, &single),
            (Kind::FloorOnOneThread, Protocol::Http1, size.clients, Kind::FloorOnOneThread.name()),
            (Kind::FloorOnEachCore, Protocol::Http1, size.clients, Kind::FloorOnEachCore.name()),
        ] {
            table::round(kind, Options::default(), protocol, connections, &mut figures, column)
                .await;
        }
    }
    for column in [many, single] {
        let ratio = figures.median(TIME, &column) / table::floor_time(&figures);
        figures.add("**time against the faster floor**", &column, ratio);
    }
    figures.print();
}
