//! A mirror's answers, beside nginx serving the same bytes from a file and Nchan announcing them.

use std::{
    fs,
    os::unix::fs::PermissionsExt,
    path::Path,
    time::{Duration, Instant},
};

use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::{
    Size,
    clients::Clients,
    figures::{Figures, median, millis},
    mirrored::{EVENT_MARK, MirroredApi, listeners},
    pool::Pool,
    server::{Kind, Options, ServerUnderTest},
    support::flagsmith::CLIENT_KEY,
};

/// The file that nginx serves, the request's `Accept-Encoding`, and the row.
const ENCODINGS: [(&str, &str, &str); 2] = [
    ("flags", "identity", "`/flags/` per second"),
    ("flags.gz", "gzip", "`/flags/` per second, gzip"),
];
const TIME: &str = "all have heard and refetched, ms";
const CHANGES_PER_ROUND: usize = 5;

pub async fn run(size: Size) {
    let (api, mut figures) = (MirroredApi::start().await, Figures::default());
    let (_files, directory) = folder_for_nginx();
    for _ in 0..size.rounds {
        let mut text = String::new();
        for kind in Kind::FLAGCAST {
            let (mut server, edit) = api.mirror(kind).await;
            text = edit.text;
            save_answers(
                &server,
                |encoding| head("GET /api/v1/flags/ HTTP/1.0", encoding) + "\r\n",
                directory,
            )
            .await;
            rates(&server, &text, size, &mut figures);
            let (mut client_set, mut pool) =
                (listeners(&mut server, size.clients).await, flags_pool(&server, "gzip"));
            let time = through_mirror(&mut server, &api, &mut client_set, &mut pool).await;
            figures.add(TIME, kind.name(), time);
        }
        let options = Options { files: Some(directory), ..Options::default() };
        let mut server = ServerUnderTest::start(Kind::Nchan, options).await;
        rates(&server, &text, size, &mut figures);
        let time = through_nchan(&mut server, &text, size.clients).await;
        figures.add(TIME, Kind::Nchan.name(), time);
    }
    let ratios = [
        ("**per second against nginx**", ENCODINGS[0].2),
        ("**the same with gzip**", ENCODINGS[1].2),
        ("**time against Nchan with nginx**", TIME),
    ];
    for (ratio, row) in ratios {
        for name in Kind::FLAGCAST.map(Kind::name) {
            let of_nchan = figures.median(row, Kind::Nchan.name());
            figures.add(ratio, name, figures.median(row, name) / of_nchan);
        }
    }
    figures.print();
}

pub fn folder_for_nginx() -> (TempDir, &'static Path) {
    let files = TempDir::new().unwrap();
    fs::set_permissions(files.path(), fs::Permissions::from_mode(0o755)).unwrap();
    let path = Box::leak(files.path().into());
    (files, path)
}

pub fn head(start: &str, encoding: &str) -> String {
    format!(
        "{start}\r\nHost: localhost\r\nX-Environment-Key: {CLIENT_KEY}\r\nAccept-Encoding: {encoding}\r\n"
    )
}

pub fn flags_pool(server: &ServerUnderTest, encoding: &str) -> Pool {
    Pool::connect(server.client.port, head("GET /api/v1/flags/ HTTP/1.1", encoding) + "\r\n")
}

/// `request` is given the encoding, and must be HTTP/1.0.
pub async fn save_answers(
    server: &ServerUnderTest,
    request: impl Fn(&str) -> String,
    directory: &Path,
) {
    for (file, encoding, _) in ENCODINGS {
        let (mut socket, mut answer) = (server.client.tcp().await.unwrap(), Vec::new());
        socket.write_all(request(encoding).as_bytes()).await.unwrap();
        socket.read_to_end(&mut answer).await.unwrap();
        let start = memchr::memmem::find(&answer, b"\r\n\r\n").unwrap() + 4;
        fs::write(directory.join(file), &answer[start..]).unwrap();
    }
}

pub fn rate(pool: &mut Pool, text: &str, size: Size) -> f64 {
    let until = Instant::now() + size.minute / 30;
    pool.expect(text);
    pool.flat_out(|| Instant::now() < until)
}

fn rates(server: &ServerUnderTest, text: &str, size: Size, figures: &mut Figures) {
    for (_, encoding, row) in ENCODINGS {
        let mut pool = flags_pool(server, encoding);
        figures.add(row, server.kind.name(), rate(&mut pool, text, size));
        let kib = pool.body_bytes() as f64 / 1024.0;
        figures.add(&format!("its size, KiB, as {encoding}"), server.kind.name(), kib);
    }
}

/// From the poll that finds the edit, so it includes parsing and storing the document.
pub async fn through_mirror(
    server: &mut ServerUnderTest,
    api: &MirroredApi,
    client_set: &mut Clients,
    pool: &mut Pool,
) -> f64 {
    let mut times = Vec::new();
    for _ in 0..=CHANGES_PER_ROUND {
        let edit = api.edit();
        pool.expect(&edit.text);
        let done_at = hear_and_refetch(client_set, EVENT_MARK, pool);
        times.push(millis(done_at - api.polled_at(&edit)));
        pool.check_packed_answers();
        server.settle(client_set.streams()).await;
    }
    median(times.split_off(1))
}

async fn through_nchan(server: &mut ServerUnderTest, text: &str, clients: usize) -> f64 {
    let (mut client_set, mut pool) = (listeners(server, clients).await, flags_pool(server, "gzip"));
    let mut times = Vec::new();
    for _ in 0..=CHANGES_PER_ROUND {
        pool.expect(text);
        let sent = server.publisher.send(CLIENT_KEY).await;
        times.push(millis(hear_and_refetch(&mut client_set, &sent.mark, &mut pool) - sent.at));
        server.publisher.confirm().await;
        server.settle(clients).await;
    }
    median(times.split_off(1))
}

/// Each client's request joins the pool's queue as soon as it has heard.
fn hear_and_refetch(client_set: &mut Clients, mark: &[u8], pool: &mut Pool) -> Instant {
    client_set.until_all_have_with(mark, |heard| {
        pool.queued += heard;
        pool.step(Duration::ZERO);
    });
    pool.finish();
    assert_eq!(pool.answered, client_set.streams());
    Instant::now()
}
