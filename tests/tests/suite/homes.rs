//! Which home is used, with which config, and who can read it.

use cuttle_tests::samples::{http, http_line};
use cuttle_tests::{Process, binary};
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
