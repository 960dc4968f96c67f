//! The embedded store's file is locked, damaged, or on a full disk.

use std::{fs, io::Write};

use crate::support::{Node, TIMEOUT, eventually};

#[tokio::test]
async fn a_second_node_on_the_same_folder_is_refused() {
    let node = Node::embedded().start().await;
    node.publish("prod", 100).await;
    let (code, log) = node.setup.refusal().await;
    assert_eq!(code, Some(1));
    assert!(log.contains("locked by another node"), "{log}");
    node.subscribe("prod").await.reaches(100).await;
}

#[tokio::test]
async fn a_damaged_file_is_named_and_never_replaced() {
    for signal in [libc::SIGTERM, libc::SIGKILL] {
        let mut node = Node::embedded().start().await;
        node.publish("prod", 100).await;
        node.publish("prod", 777).await;
        node.process.signal(signal);
        node.process.exit_code(TIMEOUT).await;
        let path = node.setup.dir.path().join("flagcast-data/changes.redb");
        let whole = fs::read(&path).unwrap();

        let mut last_change_altered = whole.clone();
        for at in 0..whole.len() - 9 {
            if whole[at..].starts_with(b"777000000") {
                last_change_altered[at] = b'1';
            }
        }
        for damaged in
            [last_change_altered, whole[..whole.len() / 8].to_vec(), vec![b'x'; 10_000], Vec::new()]
        {
            fs::write(&path, &damaged).unwrap();
            let (code, log) = node.setup.refusal().await;
            assert_eq!(code, Some(1), "{log}");
            assert!(log.contains("changes.redb is damaged"), "{log}");
            assert!(
                fs::read(&path).unwrap() == damaged,
                "a damaged file of {} bytes was written to",
                damaged.len()
            );
        }
        fs::write(&path, whole).unwrap();
        node.setup.clone().start().await.subscribe("prod").await.reaches(777).await;
    }
}

#[tokio::test]
async fn a_full_disk_refuses_changes_and_loses_none() {
    let mount = r#"mkdir disk && mount -t tmpfs -o size=2m tmpfs disk && exec "$@""#;
    let setup = Node::embedded().set("FLAGCAST_DATA_DIR", "disk");
    let node = setup
        .under(&["unshare", "--map-root-user", "--mount", "sh", "-c", mount, "sh"])
        .start()
        .await;
    let mut stream = node.subscribe("prod").await;
    let ballast = format!("/proc/{}/cwd/disk/ballast", node.process.id());
    fs::File::create(&ballast).unwrap().write_all(&vec![1; 2 << 20]).unwrap_err();

    let key = |number: u64| format!("{number:0>200}");
    let mut accepted = 0;
    let refusal = loop {
        let answer = node.try_publish(&key(accepted), accepted).await;
        if answer.status != 200 {
            break answer;
        }
        accepted += 1;
        assert!(accepted < 10_000, "the disk never filled");
    };
    refusal.assert_error(503, "store_unavailable", "is full");
    node.until_status("/readyz", 503).await;

    fs::remove_file(ballast).unwrap();
    eventually("it is ready without a change to prompt it", async || {
        node.get("/readyz").await.status == 200
    })
    .await;
    node.publish("prod", 100).await;
    stream.reaches(100).await;
    for number in 0..accepted {
        node.subscribe(&key(number)).await.reaches(number).await;
    }
}
