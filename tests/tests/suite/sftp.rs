//! `SFTP`, against OpenSSH.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use cuttle_tests::sshd::{PASSWORD, Sshd};
use cuttle_tests::{Process, Site, until};
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::{assert_has, counts};

async fn rig(more: Value) -> (Sshd, Site) {
    rig_with_options("", more).await
}

async fn rig_with_options(options: &str, more: Value) -> (Sshd, Site) {
    let sshd = Sshd::with_options(options).await;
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

const YESTERDAY: &str = "id,price\n1,9.90\n";
const TODAY: &str = "id,price\n2,24.00\n";

fn only_feed(content: &str) -> [(String, Vec<u8>); 1] {
    [("feed.csv".into(), content.into())]
}

fn configure_feed(site: &Site, sshd: &Sshd, more: Value) {
    let entry = sshd.entry(cuttle_tests::samples::with(json!({"fileName": "feed.csv"}), more));
    site.configure(json!({"SFTP": {"feed": entry}}));
}

#[tokio::test]
async fn a_server_that_forbids_renaming_keeps_the_old_feed() {
    let options = "Subsystem sftp internal-sftp -P rename,posix-rename";
    let (sshd, site) = rig_with_options(options, json!({"fileName": "feed.csv"})).await;
    sshd.put("feed.csv", YESTERDAY);
    assert_has(&site.send("SFTP.feed", TODAY).await.exits(3).json()["held"]["reason"], "temporaryName");
    assert!(sshd.files().contains(&only_feed(YESTERDAY)[0]));

    configure_feed(&site, &sshd, json!({"temporaryName": false}));
    assert_eq!(site.send("SFTP.feed", TODAY).await.exits(0).json()["numberOfResent"], 0);
    assert_eq!(sshd.files(), only_feed(TODAY));
}

#[tokio::test]
async fn a_server_that_cannot_rename_over_a_file_gets_the_new_feed_and_keeps_a_folder() {
    let (sshd, site) = rig_with_options("Subsystem sftp internal-sftp -P posix-rename", json!({})).await;
    sshd.put("feed.csv", YESTERDAY);
    configure_feed(&site, &sshd, json!({}));
    site.send("SFTP.feed", TODAY).await.exits(0);
    assert_eq!(sshd.files(), only_feed(TODAY));

    std::fs::create_dir(sshd.path("home/folder")).unwrap();
    configure_feed(&site, &sshd, json!({"fileName": "folder"}));
    site.send("SFTP.feed", YESTERDAY).await.exits(3);
    assert!(sshd.path("home/folder").is_dir());
}

/// OpenSSH's server behind a filter. `take` moves each file away as it is closed. `refuse` lets no upload be renamed.
const FILTER: &str = r#"
import os, subprocess, sys
server = subprocess.Popen(["/usr/lib/openssh/sftp-server", "-P", "posix-rename"], stdin=subprocess.PIPE, bufsize=0)
CLOSE, RENAME = 4, 18
while length := sys.stdin.buffer.read(4):
    packet = sys.stdin.buffer.read(int.from_bytes(length, "big"))
    if sys.argv[1] == "take" and packet[0] == CLOSE:
        for name in os.listdir("."):
            os.rename(name, f"../taken/{len(os.listdir('../taken'))}")
    if sys.argv[1] == "refuse" and packet[0] == RENAME and b".part\0" in packet:
        packet = packet.replace(b"feed.csv", b"../home/")
    server.stdin.write(length + packet)
"#;

async fn rig_with_filter(mode: &str) -> (Sshd, Site) {
    let options = format!("Subsystem sftp /usr/bin/python3 ROOT/filter.py {mode}");
    let (sshd, site) = rig_with_options(&options, json!({"fileName": "feed.csv"})).await;
    std::fs::write(sshd.path("filter.py"), FILTER).unwrap();
    std::fs::create_dir(sshd.path("taken")).unwrap();
    (sshd, site)
}

#[tokio::test]
async fn an_old_feed_that_was_moved_aside_is_put_back_when_the_new_one_is_refused() {
    let (sshd, site) = rig_with_filter("refuse").await;
    sshd.put("feed.csv", YESTERDAY);
    site.send("SFTP.feed", TODAY).await.exits(3);
    assert!(sshd.files().contains(&only_feed(YESTERDAY)[0]));
}

#[tokio::test]
async fn a_server_that_takes_each_closed_file_gets_one_copy_until_a_person_decides() {
    let (sshd, site) = rig_with_filter("take").await;
    let copies = || std::fs::read_dir(sshd.path("taken")).unwrap().count();
    for _ in 0..2 {
        let held = site.send("SFTP.feed", TODAY).await.exits(3).json();
        assert_has(&held["held"]["reason"], "as soon as it is closed");
        assert_eq!(copies(), 1);
    }
    configure_feed(&site, &sshd, json!({"temporaryName": false}));
    assert_eq!(site.send("SFTP.feed", TODAY).await.exits(0).json()["numberOfResent"], 2);
    assert_eq!(copies(), 2);
}

#[tokio::test]
async fn a_file_without_rows_replaces_a_feed_only_with_allow_empty() {
    let (sshd, site) = rig(json!({"fileName": "feed.csv"})).await;
    sshd.put("feed.csv", YESTERDAY);
    let mut refused = Vec::new();
    for content in ["id,price\r\n", "\u{feff}\n", "[]", ""] {
        refused.push(site.send("SFTP.feed", content).await.exits(1).json());
        assert_eq!(sshd.files(), only_feed(YESTERDAY));
    }
    assert_has(&refused[3]["error"], "allowEmpty");
    site.write("feed.csv.md5", "0cc175b9c0f1b6a831c399e269772661  feed.csv\n");
    site.cuttle(&["send", "feed.csv.md5", "--to", "SFTP.feed"]).await.exits(1).says("checksum");

    configure_feed(&site, &sshd, json!({"allowEmpty": true}));
    site.on("replay", &refused[3], &[]).await.exits(0);
    assert_eq!(sshd.files(), only_feed(""));
}

#[tokio::test]
async fn the_replay_of_an_older_feed_leaves_the_newer_one() {
    let (sshd, site) = rig(json!({"fileName": "feed.csv"})).await;
    let older = crate::replacing::canceled(&site, "SFTP.feed", YESTERDAY).await;
    site.send("SFTP.feed", TODAY).await.exits(0);
    site.on("replay", &older, &[]).await.exits(1).says("a newer file");
    assert_eq!(sshd.files(), only_feed(TODAY));
}

#[tokio::test]
async fn no_part_replaces_an_old_one_until_all_parts_are_on_the_server() {
    let (sshd, site) = rig_with_options("Subsystem sftp /bin/sh ROOT/server.sh", json!({"fileName": "feed.csv"})).await;
    let serve = |limit: &str| {
        let script = format!("trap '' XFSZ; ulimit -f {limit}; exec /usr/lib/openssh/sftp-server");
        std::fs::write(sshd.path("server.sh"), script).unwrap();
    };
    let parts = |first: &str, second: &str| {
        [("feed_part1.csv".to_owned(), Vec::from(first)), ("feed_part2.csv".to_owned(), Vec::from(second))]
    };
    sshd.put("feed_part1.csv", "old 1\n");
    sshd.put("feed_part2.csv", "old 2\n");
    let long = "x".repeat(5000);
    site.write("size{0.00001}", format!("new 1\n{long}"));
    let command = ["send", "size{0.00001}", "--to", "SFTP.feed", "--json"];

    serve("1");
    site.cuttle(&command).await.exits(3);
    assert!(sshd.files().ends_with(&parts("old 1\n", "old 2\n")));
    serve("unlimited");
    assert_eq!(site.cuttle(&command).await.exits(0).json()["numberOfResent"], 0);
    assert_eq!(sshd.files(), parts("new 1\n", &long));
}

#[tokio::test]
async fn nist_curves_and_aes128_gcm_need_no_setting() {
    for options in
        ["KexAlgorithms ecdh-sha2-nistp256", "KexAlgorithms ecdh-sha2-nistp521\nCiphers aes128-gcm@openssh.com"]
    {
        let (sshd, site) = rig_with_options(options, json!({"fileName": "feed.csv"})).await;
        site.write("data", TODAY);
        site.cuttle(&["send", "data", "--to", "SFTP.feed", "--wait", "0"]).await.exits(0);
        assert_eq!(sshd.files(), only_feed(TODAY));
    }
}

#[tokio::test]
async fn sha1_and_cbc_are_named_and_used_on_request() {
    let options = "KexAlgorithms diffie-hellman-group14-sha1\nCiphers aes128-cbc\nMACs hmac-sha1";
    let (sshd, site) = rig_with_options(options, json!({"fileName": "feed.csv"})).await;
    site.write("data", TODAY);
    let command = ["send", "data", "--to", "SFTP.feed", "--wait", "0"];
    site.cuttle(&command).await.exits(3).says("diffie-hellman-group14-sha1").says("sftp.legacyAlgorithms");
    configure_feed(&site, &sshd, json!({"sftp": {"legacyAlgorithms": true}}));
    site.cuttle(&command).await.exits(0);
    assert_eq!(sshd.files(), only_feed(TODAY));
}

#[tokio::test]
async fn a_pem_key_under_aes_logs_in_and_other_faults_of_a_key_are_named() {
    let (sshd, site) = rig(json!({})).await;
    let script = "ssh-keygen -q -p -N '' -m PEM -f user && for cipher in aes256 des3; do \
                  openssl rsa -traditional -$cipher -in user -out $cipher -passout pass:open-sesame; done";
    Process::start(tokio::process::Command::new("sh").args(["-c", script]).current_dir(sshd.path("")))
        .wait()
        .await
        .exits(0);
    for (key, passphrase, code, text) in [
        ("des3", json!("open-sesame"), 3, "ssh-keygen -p"),
        ("aes256", Value::Null, 3, "needs `sftp.passphrase`"),
        ("aes256", json!("wrong-one"), 3, "`sftp.passphrase` is wrong"),
        ("aes256", json!("open-sesame"), 0, "done"),
    ] {
        let key = format!("${{file:{}}}", sshd.path(key).display());
        let login = json!({"sftp": {"password": null, "privateKey": key, "passphrase": passphrase}});
        site.configure(json!({"SFTP": {"feed": sshd.entry(login)}}));
        site.send("SFTP.feed", TODAY).await.exits(code).says(text);
    }
}

#[tokio::test]
async fn a_server_may_want_both_the_password_and_the_key_in_either_order() {
    for methods in ["password,publickey", "publickey,password"] {
        let (sshd, site) = rig_with_options(&format!("AuthenticationMethods {methods}"), json!({})).await;
        site.send("SFTP.feed", TODAY).await.exits(3).says("sftp.privateKey");
        configure_feed(
            &site,
            &sshd,
            json!({"sftp": {"privateKey": format!("${{file:{}}}", sshd.path("user").display())}}),
        );
        site.send("SFTP.feed", TODAY).await.exits(0);
        assert_eq!(sshd.files(), only_feed(TODAY));
    }
}
