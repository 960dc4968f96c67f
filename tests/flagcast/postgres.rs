//! PostgreSQL as people run it. Where it can, a test gives `psql` the same string and variables.

use std::{
    fs,
    os::unix::fs::PermissionsExt,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};

use crate::support::{
    Node, eventually,
    link::Link,
    node::Setup,
    postgres::Postgres,
    process::{free_port, tool},
    proxy::Proxy,
};

const DOWN: &str = r#"sources_down{kind="postgres"}"#;
const PASSWORD: &str = "s3?cret#1";

fn source(url: &str, more: &str) -> Setup {
    Node::embedded()
        .config(&format!("[[sources]]\nkind = 'postgres'\nurl = \"\"\"{url} \"\"\"\n{more}"))
}

/// Both must connect, or both must be refused.
async fn expect(
    postgres: &Postgres,
    connects: bool,
    url: &str,
    variables: &[(&str, &str)],
) -> String {
    let url = url.replace("PORT", &postgres.port.to_string());
    let home = postgres.certificates.path("");
    let variables = variables.iter().map(|(name, value)| {
        (
            *name,
            value
                .replace("PORT", &postgres.port.to_string())
                .replace("HOME/", home.to_str().unwrap()),
        )
    });
    let mut variables: Vec<_> = variables.collect();
    variables.push(("HOME", home.to_str().unwrap().into()));
    let mut psql = tool("psql");
    psql.env_clear().env("PATH", "/usr/bin:/bin").envs(variables.clone());
    let psql = psql.args(["--no-password", "--command=SELECT 1", &url]).output().unwrap();
    assert_eq!(psql.status.success(), connects, "{url} {variables:?}: {psql:?}");

    let node = variables
        .iter()
        .fold(source(&url, ""), |it, (name, value)| it.set(name, value))
        .start()
        .await;
    let mut listens = false;
    eventually("the node listens, or says why not", async || {
        listens = node.metric("postgres_listening").await == 1.0;
        listens || node.metric(DOWN).await == 1.0
    })
    .await;
    assert_eq!(listens, connects, "{url} {variables:?}");
    node.process.logs(if connects { "listens to PostgreSQL" } else { "cannot listen" }).await;
    assert!(!node.process.log().contains("cret"));
    node.process.log()
}

async fn with_user(rules: &str) -> Postgres {
    let mut postgres = Postgres::start().await;
    postgres.run(&format!("CREATE ROLE me LOGIN PASSWORD '{PASSWORD}'")).await;
    postgres.restart_with(rules).await;
    postgres
}

fn write_private(postgres: &Postgres, name: &str, text: &str) {
    let path = postgres.certificates.path(name);
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(&path, text).unwrap();
    fs::set_permissions(path, fs::Permissions::from_mode(0o600)).unwrap();
}

#[tokio::test]
async fn strings_variables_and_files_mean_what_they_mean_to_psql() {
    let postgres = with_user("host all me 127.0.0.1/32 scram-sha-256\nlocal all me trust").await;
    let (bare, full) = (
        "postgres://me@127.0.0.1:PORT/postgres",
        format!("postgres://me:{PASSWORD}@127.0.0.1:PORT/postgres"),
    );
    expect(&postgres, true, &format!("{full}?channel_binding=require"), &[]).await;
    expect(&postgres, false, bare, &[]).await;
    expect(&postgres, true, bare, &[("PGPASSWORD", PASSWORD)]).await;
    expect(
        &postgres,
        true,
        &format!("hostaddr=127.0.0.1 port = PORT user=me dbname=postgres password='{PASSWORD}'"),
        &[],
    )
    .await;
    let all = [
        ("PGHOST", "127.0.0.1"),
        ("PGPORT", "PORT"),
        ("PGUSER", "me"),
        ("PGDATABASE", "postgres"),
        ("PGPASSWORD", PASSWORD),
    ];
    expect(&postgres, true, "postgresql://", &all).await;
    let socket = format!(
        "postgres://me@/postgres?host={}&port=PORT&sslmode=require",
        postgres.socket_folder().display()
    );
    expect(&postgres, true, &socket, &[]).await;

    let more = "client_encoding=UTF8&gssencmode=disable&keepalives_count=3&sslcompression=0&sslsni=0&\
                fallback_application_name=x&ssl_min_protocol_version=TLSv1.3&options=-c%20work_mem%3D5MB&\
                target_session_attrs=primary&connect_timeout=10&tcp_user_timeout=9000";
    let log = expect(&postgres, true, &format!("{full}?{more}"), &[]).await;
    assert!(log.contains("sslcompression has no effect") && !log.contains("sslsni"), "{log}");

    write_private(
        &postgres,
        ".pgpass",
        &format!("other:*:*:me:wrong\n127.0.0.1:*:postgres:me:{PASSWORD}\n"),
    );
    write_private(
        &postgres,
        ".pg_service.conf",
        &format!("[a]\nport=1\n[flags]\nhost=127.0.0.1\nport={}\nuser=me\n", postgres.port),
    );
    expect(&postgres, true, "service=flags dbname=postgres", &[("PGPORT", "1")]).await;
}

#[tokio::test]
async fn tls_that_is_asked_for_is_never_left_out() {
    let mut postgres = with_user("hostnossl all me 127.0.0.1/32 trust").await;
    let url = format!("postgres://me:{PASSWORD}@127.0.0.1:PORT/postgres");
    expect(&postgres, true, &url, &[]).await;
    expect(&postgres, false, &format!("{url}?sslmode=require"), &[]).await;
    expect(&postgres, false, &url, &[("PGSSLMODE", "require")]).await;

    postgres.restart_with("hostssl all me 127.0.0.1/32 trust").await;
    expect(
        &postgres,
        true,
        &url,
        &[("PGSSLMODE", "verify-full"), ("PGSSLROOTCERT", "HOME/ca.pem")],
    )
    .await;
    let log = expect(&postgres, false, &url, &[("PGSSLMODE", "verify-full")]).await;
    assert!(log.contains("unknown CA") && log.contains("sslrootcert"), "{log}");
    let stranger = crate::support::certificates::Certificates::new();
    write_private(
        &postgres,
        ".postgresql/root.crt",
        &fs::read_to_string(stranger.path("ca.pem")).unwrap(),
    );
    expect(&postgres, false, &url, &[("PGSSLMODE", "require")]).await;
}

#[tokio::test]
async fn the_certificates_of_postgresqls_manual_work_and_forged_ones_do_not() {
    let mut postgres = with_user("").await;
    let url = |host, mode| {
        format!("host={host} hostaddr=127.0.0.1 port=PORT user=me dbname=postgres sslmode={mode}")
    };
    let root = [("PGSSLROOTCERT", "HOME/ca.pem")];
    let key = "-nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256";
    postgres.certificates.self_sign("");
    postgres.restart_with("hostssl all me 127.0.0.1/32 trust").await;
    expect(&postgres, true, &url("localhost", "verify-full"), &root).await;
    expect(&postgres, false, &url("other", "verify-full"), &root).await;
    expect(&postgres, true, &url("other", "verify-ca"), &root).await;

    // Without extensions, OpenSSL before 3.2 makes version 1.
    write_private(&postgres, "ca.cnf", "basicConstraints=critical,CA:true");
    write_private(&postgres, "leaf.cnf", "basicConstraints=CA:false");
    let issue = |name: &str, subject: &str, issuer: &str, more: &str| {
        format!(
            "req -new {key} -keyout {name}.key -out {name}.csr -subj /CN={subject}
             x509 -req -in {name}.csr -CA {issuer}.pem -CAkey {issuer}.key -CAcreateserial -out {name}.pem {more}\n"
        )
    };
    let serve = async |postgres: &mut Postgres, middle: &str, leaf: &str| {
        let script =
            issue("middle", "middle", "ca", middle) + &issue("leaf", "localhost", "middle", leaf);
        postgres.certificates.openssl(&script);
        let read = |name| fs::read_to_string(postgres.certificates.path(name)).unwrap();
        write_private(postgres, "cert.pem", &(read("leaf.pem") + &read("middle.pem")));
        write_private(postgres, "key.pem", &read("leaf.key"));
        postgres.restart_with("hostssl all me 127.0.0.1/32 cert").await;
    };
    postgres.certificates.openssl(&format!(
        "req -x509 {key} -keyout ca.key -out ca.pem -subj /CN=root\n{}",
        issue("me", "me", "ca", "")
    ));
    let client = [root[0], ("PGSSLCERT", "HOME/me.pem"), ("PGSSLKEY", "HOME/me.key")];
    serve(&mut postgres, "-extfile ca.cnf", "").await;
    expect(&postgres, true, &url("localhost", "verify-full"), &client).await;
    expect(
        &postgres,
        true,
        &url("localhost", "verify-full ssl_max_protocol_version=TLSv1.2"),
        &client,
    )
    .await;
    expect(&postgres, true, &url("localhost", "prefer"), &client).await;
    expect(&postgres, false, &url("other", "verify-full"), &client).await;
    expect(&postgres, false, &url("localhost", "verify-full"), &root).await;

    write_private(&postgres, "index", "");
    write_private(
        &postgres,
        "crl.cnf",
        "[ca]\ndefault_ca=d\n[d]\ndatabase=index\ndefault_md=sha256\ndefault_crl_days=1",
    );
    let as_ca = "ca -config crl.cnf -cert ca.pem -keyfile ca.key";
    postgres
        .certificates
        .openssl(&format!("{as_ca} -revoke middle.pem\n{as_ca} -gencrl -out root.crl"));
    let log = expect(
        &postgres,
        false,
        &url("localhost", "verify-full"),
        &[&client[..], &[("PGSSLCRL", "HOME/root.crl")]].concat(),
    )
    .await;
    assert!(log.contains("Revoked"), "{log}");

    serve(&mut postgres, "-extfile leaf.cnf", "-extfile leaf.cnf").await;
    let pinned = [("PGSSLROOTCERT", "HOME/middle.pem"), client[1], client[2]];
    expect(&postgres, false, &url("localhost", "verify-ca"), &pinned).await;
    for (middle, leaf) in [("-extfile leaf.cnf", ""), ("", ""), ("-extfile ca.cnf", "-days -1")] {
        serve(&mut postgres, middle, leaf).await;
        expect(&postgres, false, &url("localhost", "verify-ca"), &client).await;
    }
}

#[tokio::test]
async fn a_renewed_ca_file_is_read_for_the_next_connection() {
    let mut postgres = Postgres::start().await;
    let url = format!(
        "{}?sslmode=verify-ca&sslrootcert={}",
        postgres.url(),
        postgres.certificates.path("ca.pem").display()
    );
    let node = source(&url, "").start().await;
    node.until_metric("postgres_listening", 1).await;
    postgres.certificates.self_sign("");
    postgres.restart_with("").await;
    eventually("it listens again", async || {
        node.process.log().matches("this node listens").count() == 2
    })
    .await;
}

#[tokio::test]
async fn the_next_host_is_tried_while_one_hangs_or_refuses() {
    let postgres = Postgres::start().await;
    let hanging = Link::to(postgres.port).await;
    hanging.swallow();
    let hosts = [hanging.port, free_port(), postgres.port]
        .map(|port| format!("127.0.0.1:{port}"))
        .join(",");
    expect(&postgres, true, &format!("postgres://app@{hosts}/postgres?connect_timeout=2"), &[])
        .await;
}

#[tokio::test]
async fn a_channel_with_capitals_hears_both_ways_to_notify() {
    let postgres = Postgres::start().await;
    let node = source(&postgres.url(), "channel = 'FlagChanges'").start().await;
    node.until_metric("postgres_listening", 1).await;
    postgres.run(r#"NOTIFY FlagChanges, '{"env_id":"a"}'; SELECT pg_notify('FlagChanges', '{"env_id":"b"}')"#).await;
    for key in ["a", "b"] {
        node.until_status(&format!("/sse/environments/{key}/latest"), 200).await;
    }
}

#[tokio::test]
async fn a_pooler_in_transaction_mode_is_named_and_its_sessions_are_left_alone() {
    let postgres = Postgres::start().await;
    let through = |pooler: &Proxy| format!("postgres://app@127.0.0.1:{}/postgres", pooler.port);
    for settings in [
        "pool_mode = transaction",
        "pool_mode = transaction\nserver_round_robin = 1\nmin_pool_size = 2",
    ] {
        let pooler = Proxy::pgbouncer(postgres.port, settings).await;
        let node = source(&through(&pooler), "").start().await;
        node.process.logs("pooler in transaction mode").await;
        assert_eq!([node.metric(DOWN).await, node.metric("postgres_listening").await], [1.0, 0.0]);
        let traces = "SELECT FROM pg_locks WHERE locktype = 'advisory' UNION ALL SELECT FROM pg_listening_channels() \
                      UNION ALL SELECT FROM pg_settings WHERE source = 'session' AND name ~ 'idle|tcp'";
        let mut psql = tool("psql");
        let seen = psql.args([&through(&pooler), "-c", traces]).output().unwrap();
        assert!(String::from_utf8_lossy(&seen.stdout).contains("(0 rows)"), "{seen:?}");
    }

    let pooler = Proxy::pgbouncer(postgres.port, "pool_mode = session").await;
    let node = source(&through(&pooler), "").start().await;
    node.until_metric("postgres_listening", 1).await;
    postgres.run(r#"NOTIFY flag_changes, '{"env_id":"a"}'"#).await;
    node.until_status("/sse/environments/a/latest", 200).await;
}

/// One connection of a proxy that leaves out notifications while `drops` is set.
async fn carry(near: TcpStream, port: u16, drops: Arc<AtomicBool>) -> std::io::Result<()> {
    let (mut near_in, mut near_out) = near.into_split();
    let (mut far_in, mut far_out) = TcpStream::connect(("127.0.0.1", port)).await?.into_split();
    tokio::spawn(async move { tokio::io::copy(&mut near_in, &mut far_out).await });
    loop {
        let (kind, length) = (far_in.read_u8().await?, far_in.read_u32().await?);
        let mut rest = vec![0; length as usize - 4];
        far_in.read_exact(&mut rest).await?;
        if kind != b'A' || !drops.load(Relaxed) {
            near_out.write_all(&[&[kind][..], &length.to_be_bytes(), &rest].concat()).await?;
        }
    }
}

#[tokio::test]
async fn a_proxy_that_starts_to_drop_notifications_is_noticed() {
    let (postgres, listener) =
        (Postgres::start().await, TcpListener::bind("127.0.0.1:0").await.unwrap());
    let url = format!("postgres://app@{}/postgres?sslmode=disable", listener.local_addr().unwrap());
    let (drops, port) = (Arc::new(AtomicBool::new(false)), postgres.port);
    let shared = Arc::clone(&drops);
    tokio::spawn(async move {
        while let Ok((near, _)) = listener.accept().await {
            tokio::spawn(carry(near, port, Arc::clone(&shared)));
        }
    });
    let node = source(&url, "").start().await;
    node.until_metric("postgres_listening", 1).await;
    drops.store(true, Relaxed);
    node.process.logs("own notification did not arrive").await;
    node.until_metric(DOWN, 1).await;
}
