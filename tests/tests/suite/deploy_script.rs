//! `deploy/deploy.sh`, with stand-ins for `gcloud` and `terraform`, and the commands that it uses.

use cuttle_tests::deploy_tools::{DeployTools, Outage, PROJECT_NUMBER, Project};
use cuttle_tests::emulators::{Cloud, Deployment};
use cuttle_tests::{Outcome, Process, Site, binary, repository, samples};
use serde_json::{Value, json};

const BUCKET: &str = "google_storage_bucket.files";
const DESCRIPTION: &str = "google_storage_bucket_object.deployment";

/// Somebody with a config, a clone of the repository and a project.
struct Operator {
    site: Site,
    tools: DeployTools,
}

fn config_with_token(token: &str) -> Value {
    json!({"HTTP": {"a": samples::http(json!({"auth": {"accessToken": token}}))}})
}

fn source_with_token(token: &str) -> Value {
    json!({"kind": "rest", "url": "https://shop.example/orders", "auth": {"accessToken": token}, "to": "HTTP.a"})
}

impl Operator {
    async fn new() -> Self {
        Self::at(Site::with_config(config_with_token("${secret:crm}")).await, "demo").await
    }

    async fn at(site: Site, project: &str) -> Self {
        let tools = DeployTools::start(&site, project).await;
        tools.world().project.secrets.insert("crm".into());
        let operator = Self { site, tools };
        operator.clone_anew();
        operator
    }

    /// As on another machine: nothing is left of earlier runs, or of `terraform.tfvars`.
    fn clone_anew(&self) {
        drop(std::fs::remove_dir_all(self.site.path("clone")));
        let files = std::fs::read_dir(repository().join("deploy/terraform")).unwrap();
        let names = files.map(|file| file.unwrap().file_name().into_string().unwrap());
        let names = names.filter(|name| name.ends_with(".tf") && name != "backend.tf");
        for name in names
            .map(|name| format!("deploy/terraform/{name}"))
            .chain(["deploy/deploy.sh", "docs/config.schema.json"].map(str::to_owned))
        {
            self.site.write(&format!("clone/{name}"), std::fs::read(repository().join(name)).unwrap());
        }
    }

    fn set(&self, variables: &str) {
        self.site.write("clone/deploy/terraform/terraform.tfvars", variables);
    }

    async fn run(&self, program: &str, arguments: &[&str]) -> Outcome {
        let mut command = self.site.command(program);
        Process::start(command.args(arguments).env("PATH", self.site.path("bin"))).wait().await
    }

    async fn deploy(&self, arguments: &[&str]) -> Outcome {
        self.run("/bin/bash", &[&["clone/deploy/deploy.sh"], arguments].concat()).await
    }

    /// With the first release's script. Its Terraform had no output `settings`, and no description in the bucket.
    async fn deploy_first_release(&self, variables: &str) -> Outcome {
        self.set(variables);
        self.site.write("clone/deploy/deploy.sh", include_str!("../../stored/deploy-v1.sh"));
        self.site.write("clone/deploy/terraform/outputs.tf", "");
        self.site.write("clone/deploy/terraform/storage.tf", "");
        self.tools.world().project.has_pubsub_agent = true;
        let outcome = self.deploy(&["demo", "europe-west1"]).await;
        self.clone_anew();
        outcome
    }

    async fn commit(&self) {
        let git =
            "cd clone && git init -q && git add -A && git -c user.name=a -c user.email=a@example.com commit -qm a";
        self.run("/bin/sh", &["-c", git]).await.exits(0);
    }

    async fn is_refused_with_nothing_changed(&self, arguments: &[&str]) -> Outcome {
        let before = self.tools.project();
        let outcome = self.deploy(arguments).await.exits(2);
        assert_eq!(self.tools.project(), before);
        outcome
    }

    fn settings(&self) -> Value {
        self.tools.project().outputs["settings"].clone()
    }

    fn granted(&self) -> Vec<String> {
        let addresses = self.tools.project().resources.into_keys();
        let grant =
            |address: String| Some(address.strip_prefix("google_secret_manager_secret_iam_member.")?.replace('"', ""));
        addresses.filter_map(grant).collect()
    }

    fn count_calls(&self, text: &str) -> usize {
        self.tools.world().count_calls(text)
    }
}

#[tokio::test]
async fn a_first_installation_is_planned_built_applied_configured_and_tested_in_that_order() {
    let operator = Operator::new().await;
    operator.tools.world().project.databases.insert("(default)".into(), "FIRESTORE_NATIVE".into());
    let outcome = operator.deploy(&["demo", "europe-west1"]).await.exits(0);
    let outcome =
        outcome.says(r#"["create"] "google_storage_bucket.files""#).says("Drop files in gs://demo-cuttle/outbound/");
    assert!(!format!("{outcome:?}").contains("the-access-token"));

    let project = operator.tools.project();
    assert_eq!(project.buckets["demo-cuttle"], "EUROPE-WEST1");
    assert_eq!(project.config_is_in.as_deref(), Some("cuttle-ledger"));
    assert_eq!(project.resources[r#"google_firestore_field.expiry["File"]"#]["database"], "cuttle-ledger");
    assert_eq!(operator.granted(), ["api_requester[crm]"]);
    let calls = &operator.tools.world().calls;
    let steps =
        ["secrets versions", "services enable", " plan ", "builds submit", " apply ", "config push", "deployment test"];
    let places = steps.map(|step| calls.iter().position(|(call, _)| call.contains(step)).expect(step));
    assert!(places.is_sorted(), "{calls:#?}");
}

#[tokio::test]
async fn without_a_region_a_first_installation_is_in_us_central1() {
    let operator = Operator::new().await;
    operator.deploy(&["demo"]).await.exits(0);
    assert_eq!(operator.tools.project().buckets["demo-cuttle"], "US-CENTRAL1");
}

const SETTINGS: &str = r#"
bucket         = "our-files"
outbound       = "in/"
retention_days = 90
max_instances  = 3
secrets        = ["crm"]
source_secrets = ["crm"]
alert_emails   = ["ops@example.com"]
extractor      = true
drive_push     = true
"#;

/// All that is in Terraform's state, but for the images' tag and the description.
fn installed(project: &Project) -> Value {
    let mut resources = project.resources.clone();
    resources.remove(DESCRIPTION);
    for image in resources.values_mut().filter_map(|resource| resource.pointer_mut("/template/0/containers/0/image")) {
        *image = image.as_str().unwrap().split(':').next().into();
    }
    json!({"resources": resources, "buckets": project.buckets, "databases": project.databases, "config": project.config_is_in})
}

#[tokio::test]
async fn an_upgrade_from_a_fresh_clone_keeps_the_region_and_every_setting_that_is_not_given_anew() {
    let operator = Operator::new().await;
    operator.set(&format!("{SETTINGS}memory_gb = {{ api-requester = 4 }}\ninitiator_ingress = \"all\"\n"));
    operator.deploy(&["demo", "europe-west1"]).await.exits(0);
    let before = operator.tools.project();
    let mut settings = operator.settings();
    assert_eq!(settings["memory_gb"], json!({"api-requester": 4}));

    operator.clone_anew();
    operator.deploy(&["demo"]).await.exits(0);
    assert_eq!(installed(&operator.tools.project()), installed(&before));
    assert_eq!(operator.settings(), settings);

    operator.set("max_instances = 5\nalert_emails = []\n");
    operator.deploy(&["demo"]).await.exits(0);
    settings["max_instances"] = 5.into();
    settings["alert_emails"] = json!([]);
    assert_eq!(operator.settings(), settings);
}

#[tokio::test]
async fn an_installation_of_the_first_release_keeps_its_region_settings_and_database() {
    for had_a_database in [false, true] {
        let operator = Operator::new().await;
        if had_a_database {
            operator.tools.world().project.databases.insert("(default)".into(), "FIRESTORE_NATIVE".into());
        }
        operator.deploy_first_release(SETTINGS).await.exits(0);
        let before = operator.tools.project();
        assert!(!before.outputs.contains_key("settings"));
        for _ in 0..2 {
            operator
                .deploy(&["demo"])
                .await
                .exits(0)
                .says("Region europe-west1, bucket our-files, database (default).");
            assert_eq!(installed(&operator.tools.project()), installed(&before));
            operator.clone_anew();
        }
    }
}

#[tokio::test]
async fn the_database_that_the_first_release_failed_to_create_is_created() {
    let operator = Operator::new().await;
    operator.tools.world().project.databases.insert("(default)".into(), "FIRESTORE_NATIVE".into());
    operator.deploy_first_release("database = \"ours\"").await.exits(1).says("no such database");
    operator.set("database = \"ours\"");
    operator.deploy(&["demo"]).await.exits(0).says("Region europe-west1");
    assert_eq!(operator.tools.project().config_is_in.as_deref(), Some("ours"));
}

#[tokio::test]
async fn another_region_bucket_or_database_is_refused_before_anything_is_built() {
    let operator = Operator::new().await;
    operator.deploy(&["demo", "europe-west1"]).await.exits(0);
    operator.is_refused_with_nothing_changed(&["demo", "us-central1"]).await.says("is in europe-west1");
    operator.set("bucket = \"other\"");
    operator.is_refused_with_nothing_changed(&["demo"]).await.says("would delete or replace the bucket demo-cuttle");
    operator.set("database = \"other\"");
    operator
        .is_refused_with_nothing_changed(&["demo"])
        .await
        .says("would delete or replace the database cuttle-ledger");
    assert_eq!(operator.count_calls("builds submit"), 1);
    operator.set("");
    operator.deploy(&["demo"]).await.exits(0);
}

#[tokio::test]
async fn leaving_a_database_that_terraform_did_not_make_is_refused_too() {
    let operator = Operator::new().await;
    operator.tools.world().project.databases.insert("(default)".into(), "FIRESTORE_NATIVE".into());
    operator.deploy_first_release("").await.exits(0);
    operator.set("database = \"other\"");
    operator.deploy(&["demo"]).await.exits(2).says("would leave the ledger behind in the database (default)");
    assert_eq!(operator.tools.project().databases.len(), 1);
}

#[tokio::test]
async fn a_plan_of_an_unknown_shape_is_refused_and_a_tainted_bucket_gets_its_remedy() {
    let site = Site::new().await;
    site.write("plan", "{}");
    site.cuttle(&["deployment", "review", "plan"]).await.exits(2).says("not what Terraform writes");
    let change = json!({"actions": ["create", "delete"], "before": {"name": "b"}, "after": {"name": "b"}});
    let change = json!({"address": BUCKET, "type": "google_storage_bucket", "change": change, "action_reason": "replace_because_tainted"});
    site.write("plan", json!({"resource_changes": [change]}).to_string());
    site.cuttle(&["deployment", "review", "plan"]).await.exits(2).says("untaint 'google_storage_bucket.files'");
}

#[tokio::test]
async fn what_is_wrong_with_the_arguments_tools_login_or_project_is_said_before_any_change() {
    let operator = Operator::new().await;
    operator.deploy(&[]).await.exits(1).says("usage:");
    for (arguments, words) in [
        (&["My Project"][..], "is no project id"),
        (&["demo", "europe-west1-b"], "is no region"),
        (&["demo", "--force"], "no option --force"),
        (&["other"], "does not exist, or you may not see it"),
    ] {
        operator.is_refused_with_nothing_changed(arguments).await.says(words);
    }
    for (call, words) in [("auth print", "`gcloud auth login`"), ("application-default", "application-default login")] {
        operator.tools.world().refused.insert(call, 1);
        operator.is_refused_with_nothing_changed(&["demo"]).await.says(words).says("Nothing was changed.");
    }
    operator.tools.world().has_no_billing = true;
    operator.is_refused_with_nothing_changed(&["demo"]).await.says("has no billing");
    for (tool, words) in
        [("cuttle", "cuttle is missing"), ("terraform", "Terraform is missing"), ("gcloud", "gcloud is missing")]
    {
        std::fs::remove_file(operator.site.path("bin").join(tool)).unwrap();
        operator.is_refused_with_nothing_changed(&["demo"]).await.says(words);
    }
}

#[tokio::test]
async fn a_region_database_or_bucket_that_cannot_be_used_is_said_before_anything_is_built() {
    let operator = Operator::new().await;
    operator.deploy(&["demo", "europe-north1"]).await.exits(2).says("europe-north1 has no scheduler");
    operator.is_refused_with_nothing_changed(&["demo", "europe-west99"]).await.says("Choose one of: europe-west1");
    operator.tools.world().project.databases.insert("(default)".into(), "DATASTORE_MODE".into());
    operator.set("database = \"(default)\"");
    operator.is_refused_with_nothing_changed(&["demo"]).await.says("in Datastore mode");
    assert!(operator.tools.project().buckets.is_empty());
    operator.set("");
    operator.tools.world().project.buckets.insert("demo-cuttle".into(), "US".into());
    operator.deploy(&["demo"]).await.exits(2).says("the bucket demo-cuttle exists");
    assert_eq!(operator.count_calls("builds submit"), 0);
}

#[tokio::test]
async fn the_config_that_init_writes_is_refused_with_the_lines_that_then_work() {
    let operator = Operator::new().await;
    let site = &operator.site;
    std::fs::remove_file(site.path("config_api.json")).unwrap();
    operator.is_refused_with_nothing_changed(&["demo"]).await.says("cuttle init");
    site.cuttle(&["init"]).await.exits(0);
    let refusal = operator.is_refused_with_nothing_changed(&["demo"]).await;
    refusal
        .says("CM.example.auth.keyFile needs the file service-account.json")
        .says(r#""secretName": "service-account""#)
        .says(r#""api_secret": "${secret:GA4_API_SECRET}""#)
        .says("printenv GA4_API_SECRET | gcloud secrets create GA4_API_SECRET --project demo --data-file=-");

    let text = std::fs::read_to_string(site.path("config_api.json")).unwrap();
    let mut config: Value = text.replace("${env:", "${secret:").parse().unwrap();
    config["CM"]["example"]["auth"].take();
    config["CM"]["example"]["secretName"] = "service-account".into();
    site.write("config_api.json", config.to_string());
    operator.tools.world().project.secrets.insert("service-account".into());
    operator.is_refused_with_nothing_changed(&["demo"]).await.says("no enabled version: GA4_API_SECRET.");
    operator.tools.world().project.secrets.insert("GA4_API_SECRET".into());
    operator.deploy(&["demo"]).await.exits(0);
    assert_eq!(operator.granted(), ["api_requester[GA4_API_SECRET]", "api_requester[service-account]"]);
}

#[tokio::test]
async fn each_service_is_granted_the_secrets_of_its_own_part_of_the_config_for_as_long_as_it_names_them() {
    let operator = Operator::new().await;
    operator.tools.world().project.secrets.extend(["hook", "shop"].map(str::to_owned));
    let mut config =
        config_with_token("${secret:projects/demo/secrets/crm/versions/2}${secret:projects/vault/secrets/far}");
    config["alerts"] = json!([{"kind": "webhook", "url": format!("https://chat.example/${{secret:projects/{PROJECT_NUMBER}/secrets/hook}}")}]);
    config["sources"] = json!({"orders": source_with_token("${secret:shop}")});
    operator.site.configure(config);
    operator.set("extractor = true");
    operator.deploy(&["demo"]).await.exits(0).says("the secret far is in the project vault");
    assert_eq!(operator.granted(), ["api_requester[crm]", "api_requester[hook]", "extractor[shop]"]);

    operator.site.configure(config_with_token("${secret:crm}-${env:CUTTLE_PROJECT}"));
    operator.deploy(&["demo"]).await.exits(0);
    assert_eq!(operator.granted(), ["api_requester[crm]"]);
    operator.site.configure(config_with_token("${secret:a\"b}"));
    operator.is_refused_with_nothing_changed(&["demo"]).await.says("cannot be a secret's name");
    operator.site.configure(json!({"HTTP": {"a": {"urll": "https://crm.example"}}}));
    operator.is_refused_with_nothing_changed(&["demo"]).await.says("did you mean url?");
}

#[tokio::test]
async fn only_a_refresh_token_that_is_kept_may_be_replaced_by_its_service() {
    let operator = Operator::new().await;
    operator.tools.world().project.secrets.extend(["developer", "kept", "left"].map(str::to_owned));
    let entry = |oauth: Value| {
        let account = json!({"customerId": "1", "accountId": "2", "developerToken": "${secret:developer}"});
        json!({"auth": {"oauth": oauth}, "msadsConfig": account})
    };
    operator.site.configure(json!({"MSADS": {
        "a": entry(json!({"clientId": "id", "refreshToken": "${secret:kept}"})),
        "b": entry(json!({"clientId": "id", "refreshToken": "${secret:left}", "keepRefreshToken": false})),
    }}));
    operator.deploy(&["demo"]).await.exits(0);
    let mut granted = operator.granted();
    granted.retain(|grant| grant.starts_with("renews"));
    assert_eq!(granted, ["renews[api-requester/kept]"]);
}

#[tokio::test]
async fn a_sources_files_are_refused_only_if_the_extractor_is_deployed_and_their_surroundings_are_not_quoted() {
    let operator = Operator::new().await;
    let mut config = config_with_token("${secret:crm}");
    config["sources"] = json!({"orders": source_with_token("hunter2:${file:keys/shop.txt}")});
    operator.site.configure(config);
    operator.deploy(&["demo"]).await.exits(0).says("only `cuttle pull` will run the config's sources");
    operator.set("extractor = true");
    let refusal = operator.is_refused_with_nothing_changed(&["demo"]).await;
    let refusal =
        refusal.says("sources.orders.auth.accessToken needs").says("${secret:shop} in place of ${file:keys/shop.txt}");
    assert!(!refusal.stderr.contains("hunter2"));
}

#[tokio::test]
async fn after_a_failure_at_any_call_the_same_command_finishes_the_installation_and_builds_once() {
    let operator = Operator::new().await;
    operator.commit().await;
    let empty = operator.tools.project();
    operator.deploy(&["demo", "europe-west1"]).await.exits(0);
    let whole = operator.tools.project();
    let calls = std::mem::take(&mut operator.tools.world().calls);
    for (from_call, (call, changes)) in calls.into_iter().enumerate() {
        for takes_effect in [false, true].into_iter().filter(|takes_effect| changes || !takes_effect) {
            operator.tools.world().project = empty.clone();
            operator.tools.world().calls.clear();
            operator.tools.world().outage = Some(Outage { from_call, takes_effect });
            let failed = operator.deploy(&["demo", "europe-west1"]).await.says("Stopped at: ");
            assert_ne!(failed.code, Some(0), "{call}");
            assert!(!failed.stderr.contains("Nothing was changed") || operator.tools.project() == empty, "{call}");
            let had_images = !operator.tools.project().images.is_empty();

            operator.tools.world().outage = None;
            operator.tools.world().calls.clear();
            operator.deploy(&["demo", "europe-west1"]).await.exits(0);
            assert_eq!(operator.tools.project(), whole, "{call}");
            assert_eq!(operator.count_calls("builds submit"), usize::from(!had_images), "{call}");
        }
    }
}

#[tokio::test]
async fn a_failure_to_read_an_installation_never_makes_an_upgrade_a_first_installation() {
    let operator = Operator::new().await;
    operator.deploy_first_release(SETTINGS).await.exits(0);
    let before = operator.tools.project();
    for call in ["buckets list", " init ", "state pull", "state list", " console", " plan ", " show "] {
        operator.tools.world().refused.insert(call, 1);
        assert_ne!(operator.deploy(&["demo"]).await.code, Some(0), "{call}");
        assert_eq!(installed(&operator.tools.project()), installed(&before), "{call}");
    }
    operator.deploy(&["demo"]).await.exits(0);
    assert_eq!(installed(&operator.tools.project()), installed(&before));
}

#[tokio::test]
async fn an_apply_that_stops_halfway_is_finished_from_another_machine_without_the_region() {
    let operator = Operator::new().await;
    operator.set(SETTINGS);
    operator.tools.world().changes_an_apply = Some(2);
    operator.deploy(&["demo", "europe-west1"]).await.exits(1).says("Stopped at: Applying the plan.");
    assert_eq!(operator.tools.project().resources.len(), 6);
    let settings = operator.settings();
    operator.tools.world().changes_an_apply = None;
    operator.clone_anew();
    operator.deploy(&["demo"]).await.exits(0);
    assert_eq!(operator.settings(), settings);
    assert_eq!(operator.tools.project().buckets["our-files"], "EUROPE-WEST1");
}

#[tokio::test]
async fn the_region_is_known_after_a_failed_build_and_slow_grants_are_waited_for() {
    let operator = Operator::new().await;
    operator.tools.world().refused.insert("builds submit", 3);
    operator.deploy(&["demo", "europe-west1"]).await.exits(1).says("Stopped at: Building the images.");
    operator.clone_anew();
    let slow = ["add-iam-policy-binding", "builds submit", " apply ", "config push"];
    operator.tools.world().refused.extend(slow.map(|call| (call, 2)));
    operator.tools.world().refused.insert("billing", 1);
    operator.deploy(&["demo"]).await.exits(0).says("you may not see whether demo has billing");
    assert_eq!(operator.tools.project().buckets["demo-cuttle"], "EUROPE-WEST1");
}

#[tokio::test]
async fn a_commits_images_are_built_once_and_changed_sources_again() {
    let operator = Operator::new().await;
    operator.site.write("clone/Cargo.toml", "");
    operator.commit().await;
    for _ in 0..2 {
        operator.deploy(&["demo"]).await.exits(0);
        assert_eq!(operator.count_calls("builds submit"), 1);
    }
    operator.site.write("clone/Cargo.toml", "# changed");
    operator.deploy(&["demo"]).await.exits(0);
    assert_eq!(operator.count_calls("builds submit"), 2);
}

/// util-linux's `script` is the terminal.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn on_a_terminal_nothing_is_built_or_applied_without_a_yes() {
    let operator = Operator::new().await;
    for (answer, option, code, applies) in [("n", "", 2, 0), ("y", "", 0, 1), ("n", "--yes", 0, 2)] {
        let line =
            format!("echo {answer} | /usr/bin/script -qec 'bash clone/deploy/deploy.sh {option} demo' /dev/null");
        let outcome = operator.run("/bin/sh", &["-c", &line]).await.exits(code);
        assert_eq!(outcome.stdout.contains("[y/N]"), option.is_empty());
        assert_eq!(operator.count_calls(" apply "), applies);
        assert_eq!(operator.tools.project().images.is_empty(), applies == 0);
    }
}

/// Serves the secret `crm` of any project.
async fn serve_secret(site: &mut Site) {
    let secret = axum::routing::get(async || axum::Json(json!({"payload": {"data": "dG9rZW4="}})));
    let router = axum::Router::new().route("/v1/projects/{project}/secrets/crm/versions/latest:access", secret);
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    site.set_env("SECRET_MANAGER_EMULATOR_HOST", &listener.local_addr().unwrap().to_string());
    tokio::spawn(axum::serve(listener, router).into_future());
}

#[tokio::test]
async fn the_script_ends_with_a_dry_run_through_the_real_services_whose_database_the_command_then_finds() {
    let mut site = Site::with_config(config_with_token("${secret:crm}")).await;
    serve_secret(&mut site).await;
    let cloud = Cloud::for_site(&mut site).await;
    site.set_env("CUTTLE_DATABASE", "cuttle-ledger");
    let _services = Deployment::start(&site, 1).await;
    site.env.retain(|(name, _)| name != "CUTTLE_DATABASE");
    let project = &cloud.location.project;
    let operator = Operator::at(site, project).await;
    let site = &operator.site;
    std::fs::remove_file(site.path("bin/cuttle")).unwrap();
    std::os::unix::fs::symlink(binary("cuttle"), site.path("bin/cuttle")).unwrap();
    operator.deploy(&[project]).await.exits(0).says("A dry-run file went from the bucket through all three services");
    assert_eq!(site.records("HTTP").len(), 0);

    let description = operator.tools.project().resources[DESCRIPTION]["content"].as_str().unwrap().to_owned();
    cloud.upload("work/deployment.json", description).await;
    assert_eq!(site.statuses().await.len(), 0);
    site.send("HTTP.a", samples::http_line(1)).await.exits(0);
    assert_eq!(site.records("HTTP").len(), 1);
    assert!(cloud.documents("ApiConfig").await.is_empty() && cloud.documents("File").await.is_empty());
    site.cuttle(&["pause", "FILE.cuttle-deployment-test"]).await.exits(2).says("has no entry");
    site.cuttle(&["status", "--database", "(default)"]).await.says("is missing or empty");

    site.configure(config_with_token("${env:TOKEN}"));
    site.cuttle(&["config", "push"]).await.exits(2).says(r#""accessToken": "${secret:TOKEN}""#);
    site.cuttle(&["deployment", "test"]).await.exits(0);
    site.configure(config_with_token("${secret:other}"));
    site.cuttle(&["config", "push"]).await.exits(0).says("has not been granted the secret other");
    // With less than 40 seconds, it does not wait for a role to count.
    site.cuttle(&["deployment", "test", "--wait", "39"]).await.exits(1).says("secrets/other/");

    cloud.upload("work/deployment.json", r#"{"formatVersion": 2}"#).await;
    site.cuttle(&["status"]).await.exits(2).says("format version 2");
}

#[tokio::test]
async fn without_a_deployment_variables_get_a_warning_the_database_is_the_default_and_the_test_fails() {
    let mut site = Site::with_config(config_with_token("${env:TOKEN}")).await;
    let cloud = Cloud::for_site(&mut site).await;
    site.cuttle(&["config", "push"])
        .await
        .exits(0)
        .says("config warning: HTTP.a.auth.accessToken needs the variable TOKEN");
    site.cuttle(&["deployment", "test", "--wait", "1"]).await.exits(3).says("the initiator has not taken the file");
    assert_eq!(cloud.documents("ApiConfig").await.len(), 1);
    assert_eq!(cloud.chain().await.bucket.list("outbound/").await.unwrap(), []);
}

#[tokio::test]
async fn a_region_in_the_settings_is_honoured_and_another_beside_it_is_refused() {
    let operator = Operator::new().await;
    operator.set(r#"region = "europe-west1""#);
    operator.is_refused_with_nothing_changed(&["demo", "us-central1"]).await.says("have the region europe-west1");
    operator.deploy(&["demo"]).await.exits(0).says("Region europe-west1");
}

#[tokio::test]
async fn an_installed_cuttle_of_another_version_is_not_used() {
    let operator = Operator::new().await;
    operator.site.write("clone/docs/config.schema.json", "{}");
    operator.is_refused_with_nothing_changed(&["demo"]).await.says("older than this script");
}
