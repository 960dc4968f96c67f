//! What a mirror costs as its document grows, and whether it holds up another environment's fan-out.

use std::{thread, time::Instant};

use crate::{
    Size,
    clients::{Clients, Protocol},
    figures::{Figures, median, millis},
    mirrored::{EVENT_MARK, MirroredApi, listeners},
    pool::Pool,
    server::{Kind, ServerUnderTest},
    support::{flag_api::DOCUMENT, flagsmith::CLIENT_KEY},
    usage,
};

const TIME: &str = "poll to event, ms";
const MEMORY: &str = "the node's memory, MiB";
const POLL_COST: &str = "CPU per poll that finds nothing, ms";
const EDITS_FOR_PEAK: usize = 12;
const BYSTANDERS: usize = 100;

pub async fn run(size: Size) {
    let (mut api, mut figures) = (MirroredApi::start().await, Figures::default());
    let sizes = [0, size.clients * 4 / 5, size.clients * 8];
    let column = |identities| format!("{identities} identities");
    for _ in 0..size.rounds {
        for identities in sizes {
            api.identities = identities;
            round(&api, size, &mut figures, &column(identities)).await;
        }
    }
    let [_, small, large] = sizes.map(column);
    for (ratio, row) in [("time", TIME), ("memory", MEMORY), ("CPU per poll", POLL_COST)] {
        let times = figures.median(row, &large) / figures.median(row, &small);
        figures.add(&format!("**{ratio} against a tenth of the size**"), &large, times);
    }
    figures.print();
}

async fn round(api: &MirroredApi, size: Size, figures: &mut Figures, column: &str) {
    let (mut server, _) = api.mirror(Kind::Shared).await;
    let (mut listener, processes) = (listeners(&mut server, 1).await, server.processes());
    let edit = api.edit();
    let heard_at = listener.until_all_have(EVENT_MARK);
    figures.add("the document, MiB", column, edit.document_bytes as f64 / f64::from(1 << 20));
    figures.add(TIME, column, millis(heard_at - api.polled_at(&edit)));

    let (polls_before, cpu_before) = (api.polls(), usage::cpu(&processes));
    tokio::time::sleep(size.minute / 15).await;
    api.api.until_requests(DOCUMENT, polls_before + 1).await;
    let cpu = usage::cpu(&processes) - cpu_before;
    figures.add(POLL_COST, column, millis(cpu) / (api.polls() - polls_before) as f64);
    figures.add(MEMORY, column, usage::memory_kib(&processes) / 1024.0);

    for _ in 0..EDITS_FOR_PEAK {
        api.edit();
        listener.until_all_have(EVENT_MARK);
    }
    figures.add(
        "its peak over a run of edits, MiB",
        column,
        usage::peak_kib(processes[0]) / 1024.0,
    );

    let mut others =
        Clients::connect(&server.client, Protocol::Http1, BYSTANDERS, |_| "other".into());
    let mut quiet = Vec::new();
    for _ in 0..5 {
        quiet.push(server.fan_out("other", &mut others).await);
    }
    figures.add("another environment's fan-out, ms", column, median(quiet));

    api.edit();
    let parse = move || _ = listener.until_all_have(EVENT_MARK);
    let slowest = slowest_fan_out_during(parse, &mut server, &mut others).await;
    figures.add("the slowest while an edit is taken in, ms", column, slowest);

    let request = format!(
        "GET /api/v1/flags/ HTTP/1.1\r\nHost: localhost\r\nX-Environment-Key: {CLIENT_KEY}\r\n\r\n"
    );
    let mut pool = Pool::connect(server.client.port, request);
    let until = Instant::now() + size.minute / 60;
    let refetch = move || _ = pool.flat_out(|| Instant::now() < until);
    let slowest = slowest_fan_out_during(refetch, &mut server, &mut others).await;
    figures.add("the slowest under a flood of refetches, ms", column, slowest);
}

async fn slowest_fan_out_during(
    work: impl FnOnce() + Send + 'static,
    server: &mut ServerUnderTest,
    client_set: &mut Clients,
) -> f64 {
    let (work, mut slowest) = (thread::spawn(work), 0.0);
    while slowest == 0.0 || !work.is_finished() {
        slowest = server.fan_out("other", client_set).await.max(slowest);
    }
    work.join().unwrap();
    slowest
}
