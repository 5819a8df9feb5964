//! `SFTP`, against OpenSSH.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use cuttle_tests::sshd::{PASSWORD, Sshd};
use cuttle_tests::{Site, until};
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::{assert_has, counts};

async fn rig(more: Value) -> (Sshd, Site) {
    let sshd = Sshd::start().await;
    let site = Site::with_config(json!({"SFTP": {"feed": sshd.entry(more)}})).await;
    (sshd, site)
}

fn noise(size: usize) -> Vec<u8> {
    let mut bytes = vec![0; size];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    bytes
}

#[tokio::test]
async fn any_file_arrives_byte_for_byte_under_its_plain_name() {
    let (sshd, site) = rig(json!({})).await;
    let files = [("API{SFTP}_config{feed}_10:30.bin", noise(3_000_000)), ("API{SFTP}_config{feed}_empty", Vec::new())];
    for (name, content) in &files {
        site.write(name, content);
    }
    site.cuttle(&["send", files[0].0, files[1].0]).await.exits(0);
    assert!(
        sshd.files() == [("SFTP_feed_10-30.bin".into(), files[0].1.clone()), ("SFTP_feed_empty".into(), Vec::new())]
    );
}

#[tokio::test]
async fn a_key_logs_in_and_a_newer_file_replaces_the_older() {
    let (sshd, site) = rig(json!({})).await;
    let key = format!("${{file:{}}}", sshd.path("user").display());
    for (content, temporary_name) in [("first, and longer\n", true), ("second\n", true), ("3\n", false)] {
        let entry = sshd.entry(json!({"sftp": {"password": null, "privateKey": key}, "fileName": "feed.csv", "temporaryName": temporary_name}));
        site.configure(json!({"SFTP": {"feed": entry}}));
        assert_eq!(site.send("SFTP.feed", content).await.exits(0).json()["numberOfResent"], 0);
        assert_eq!(sshd.files(), [("feed.csv".into(), content.into())]);
    }
}

#[tokio::test]
async fn a_split_file_has_numbered_parts_with_the_time_of_its_arrival() {
    let (sshd, site) = rig(json!({"fileName": "p_TIMESTAMP.csv"})).await;
    site.write("size{0.00001}", "a,1\nb,2\nc,3");
    let status = site.cuttle(&["send", "size{0.00001}", "--to", "SFTP.feed", "--json"]).await.exits(0).json();
    assert_eq!(counts(&status), ("done", [3, 3, 0, 0]));
    let stamp = status["startQueuingTime"].as_str().unwrap()[..23].replace(':', ".");
    assert_eq!(
        sshd.files(),
        [(format!("p_{stamp}Z_part1.csv"), "a,1\nb,2\n".into()), (format!("p_{stamp}Z_part2.csv"), "c,3".into())]
    );
}

#[tokio::test]
async fn a_changed_host_key_holds_the_queue_until_the_new_one_is_pinned() {
    let (mut sshd, site) = rig(json!({"fileName": "f"})).await;
    site.send("SFTP.feed", "1").await.exits(0);
    sshd.restart_with_new_keys().await;
    let held = site.send("SFTP.feed", "2").await.exits(3).json();
    assert_has(&held["held"]["reason"], &format!("has changed: it shows {}", sshd.fingerprint("host").await));
    assert_eq!(sshd.files()[0].1, b"1");

    let pins = [
        (sshd.fingerprint("user").await, "2", 3),
        (sshd.fingerprint("host_ecdsa").await, "2", 0),
        (std::fs::read_to_string(sshd.path("host_ecdsa.pub")).unwrap(), "3", 0),
    ];
    for (pin, content, code) in pins {
        site.configure(json!({"SFTP": {"feed": sshd.entry(json!({"fileName": "f", "sftp": {"hostKey": pin}}))}}));
        site.send("SFTP.feed", content).await.exits(code);
    }
    assert_eq!(sshd.files(), [("f".into(), "3".into())]);
}

#[tokio::test]
async fn a_wrong_password_or_folder_holds_the_queue_and_names_the_setting() {
    let (sshd, site) = rig(json!({})).await;
    for (more, setting) in
        [(json!({"sftp": {"password": "wrong-one"}}), "sftp.password"), (json!({"fileName": "absent/f"}), "fileName")]
    {
        site.configure(json!({"SFTP": {"feed": sshd.entry(more)}}));
        let held = site.send("SFTP.feed", "x").await.exits(3);
        assert_has(&held.json()["held"]["reason"], setting);
        assert!(![PASSWORD, "wrong-one"].iter().any(|secret| format!("{held:?}").contains(secret)));
    }
}

/// Passes bytes on to the server; the first connection stalls or drops after a megabyte. Counts the connections.
async fn faulty_link(server: u16, stall: bool) -> (u16, Arc<AtomicU64>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (port, connections) = (listener.local_addr().unwrap().port(), Arc::new(AtomicU64::new(0)));
    let counter = connections.clone();
    tokio::spawn(async move {
        while let Ok((mut client, _)) = listener.accept().await {
            let budget = if counter.fetch_add(1, Ordering::SeqCst) == 0 { 1_000_000 } else { u64::MAX };
            tokio::spawn(async move {
                let mut server = TcpStream::connect(("127.0.0.1", server)).await.unwrap();
                let ((from_client, mut to_client), (mut from_server, mut to_server)) = (client.split(), server.split());
                let up = async {
                    let _ = tokio::io::copy(&mut from_client.take(budget), &mut to_server).await;
                    if stall { std::future::pending().await } else { to_server.shutdown().await }
                };
                tokio::select! { _ = up => {}, _ = tokio::io::copy(&mut from_server, &mut to_client) => {} }
            });
        }
    });
    (port, connections)
}

#[tokio::test]
async fn a_stall_or_a_drop_in_mid_file_leaves_no_half_file_under_the_final_name() {
    for stall in [true, false] {
        let (sshd, site) = rig(json!({})).await;
        let (port, connections) = faulty_link(sshd.port, stall).await;
        let entry =
            sshd.entry(json!({"sftp": {"port": port}, "fileName": "f", "timeoutSeconds": 4, "onUnknown": "fail"}));
        site.configure(json!({"SFTP": {"feed": entry}}));
        let content = noise(4_000_000);
        let mut saw_part = false;
        let watch = until("the file", async || {
            let files = sshd.files();
            saw_part |= files.iter().any(|(name, _)| name.ends_with(".part"));
            files.iter().find(|(name, _)| name == "f").inspect(|(_, found)| assert!(*found == content)).is_some()
        });
        let (sent, ()) = tokio::join!(site.send("SFTP.feed", &content), watch);
        assert_eq!(sent.exits(0).says(if stall { "stalled" } else { "held:" }).json()["numberOfResent"], 0);
        assert!(saw_part && connections.load(Ordering::SeqCst) >= 2 && sshd.files().len() == 1);
    }
}
