//! Which home is used, with which config, and who can read it.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use cuttle_tests::samples::{http, http_line};
use cuttle_tests::{Process, Site, binary};
use serde_json::json;

use crate::commands::http_site;

#[tokio::test]
async fn from_another_folder_the_home_beside_the_config_is_used() {
    let site = http_site(json!({})).await;
    site.send("HTTP.a", http_line(1)).await.exits(0).says("Made a new home");
    std::fs::create_dir(site.path("cron")).unwrap();
    let from_cron = async |more: &[&str]| {
        let mut command = site.command(binary("cuttle"));
        command.current_dir(site.path("cron")).args(["send", "../data", "--to", "HTTP.a", "--config"]);
        Process::start(command.arg(site.path("config_api.json")).args(more)).wait().await.exits(0)
    };
    from_cron(&[]).await.says("nothing is sent");
    assert_eq!((site.records("HTTP").len(), site.path("cron/.cuttle").exists()), (1, false));
    from_cron(&["--home", ".cuttle"]).await.says("Made a new home");
}

#[tokio::test]
async fn another_config_cannot_take_the_entries_of_a_running_process() {
    let site = http_site(json!({})).await;
    site.write("other.json", json!({"HTTP": {"b": http(json!({"endpoint": site.sandbox.url()}))}}).to_string());
    site.write("data", http_line(1));
    let send_other = ["send", "data", "--to", "HTTP.b", "--config", "other.json"];
    let (run, _) = site.serve(&["run"]).await;
    site.cuttle(&send_other).await.exits(2).says("is in use with the config");
    site.cuttle(&["config", "push", "--config", "other.json"]).await.exits(2);
    site.cuttle(&["resume", "HTTP.a", "--config", "other.json"]).await.exits(0);
    site.drop_file("API{HTTP}_config{a}", http_line(2));
    assert_eq!(site.finished(1).await[0]["numberOfAccepted"], 1);

    run.signal("KILL").await;
    site.cuttle(&send_other).await.exits(0);
}

/// The files under `folder` that any user of the machine could read, given their names.
fn readable_by_others(folder: &Path) -> Vec<PathBuf> {
    let mode = |path: &Path| path.metadata().unwrap().permissions().mode();
    let paths = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths
        .flat_map(|path| match path.is_dir() {
            true if mode(&path) & 0o011 != 0 => readable_by_others(&path),
            false if mode(&path) & 0o044 != 0 => vec![path],
            _ => Vec::new(),
        })
        .collect()
}

#[tokio::test]
async fn no_other_user_can_read_a_record_and_the_watched_folder_can_be_reached() {
    let site = Site::with_config(json!({"HTTP": {"a": http(json!({}))}, "FILE": {"a": {"folder": "review"}}})).await;
    site.misbehave(json!({"refuseRows": "ada@"}));
    let content = "email\nada@example.com\n";
    site.send("HTTP.a", content).await.exits(1);
    site.send("FILE.a", content).await.exits(0);
    let holds_a_record = |path: &PathBuf| String::from_utf8_lossy(&std::fs::read(path).unwrap()).contains("ada@");
    assert_eq!(readable_by_others(&site.path(".cuttle")).into_iter().find(holds_a_record), None);
    for passage in [".cuttle", ".cuttle/bucket"] {
        assert_eq!(site.path(passage).metadata().unwrap().permissions().mode() & 0o077, 0o011);
    }

    // As an earlier release left it.
    std::fs::set_permissions(site.path(".cuttle/bucket/processed"), PermissionsExt::from_mode(0o755)).unwrap();
    site.statuses().await;
    assert_eq!(site.path(".cuttle/bucket/processed").metadata().unwrap().permissions().mode() & 0o077, 0);
}
