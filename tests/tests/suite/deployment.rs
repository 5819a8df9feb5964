//! `deploy/` cannot be applied here, so it is checked against the provider's schema and against the binaries.

use std::collections::{BTreeMap, BTreeSet};

use cuttle_shared::ports::{Index, Topic};
use cuttle_tests::emulators::{Deployment, SERVICES, http};
use cuttle_tests::{Process, Site, binary, repository};
use hcl::Body;
use regex::Regex;

fn read(path: &str) -> String {
    std::fs::read_to_string(repository().join(path)).unwrap_or_else(|error| panic!("{path}: {error}. Run scripts/test"))
}

fn terraform() -> String {
    let files = std::fs::read_dir(repository().join("deploy/terraform")).unwrap().map(|entry| entry.unwrap().path());
    files
        .filter(|path| path.extension().is_some_and(|tf| tf == "tf"))
        .map(|path| std::fs::read_to_string(path).unwrap())
        .collect()
}

fn found(pattern: &str, text: &str) -> BTreeSet<String> {
    let found: BTreeSet<_> =
        Regex::new(pattern).unwrap().captures_iter(text).map(|found| found[1].to_owned()).collect();
    assert!(!found.is_empty(), "nothing matches {pattern}");
    found
}

fn camel(name: &str) -> String {
    name.split('_').map(|word| word[..1].to_uppercase() + &word[1..]).collect()
}

/// The arguments of one interface of the provider's TypeScript declarations: whether each is required, and its type.
fn arguments(declarations: &str, interface: &str) -> BTreeMap<String, (bool, String)> {
    let start =
        declarations.find(&format!("export interface {interface} ")).unwrap_or_else(|| panic!("no {interface}"));
    let body = declarations[start..].split("\n}").next().unwrap();
    let members = Regex::new(r"readonly (\w+)(\??): (\w*)").unwrap();
    members
        .captures_iter(body)
        .map(|member| (camel(&member[1]), (member[2].is_empty(), member[3].to_owned())))
        .collect()
}

fn check_body(body: &Body, declarations: &str, interface: &str) {
    let known = arguments(declarations, interface);
    let mut given: BTreeSet<_> = body.attributes().map(|attribute| camel(attribute.key())).collect();
    for block in body.blocks() {
        let (name, body) = match block.identifier() {
            "dynamic" => (block.labels()[0].as_str(), block.body().blocks().next().unwrap().body()),
            name => (name, block.body()),
        };
        check_body(
            body,
            declarations,
            &known.get(&camel(name)).unwrap_or_else(|| panic!("{interface} has no block {name}")).1,
        );
        given.insert(camel(name));
    }
    for name in given.iter().filter(|name| !["Count", "ForEach", "DependsOn"].contains(&name.as_str())) {
        assert!(known.contains_key(name), "{interface} has no argument {name}");
    }
    for (name, _) in known.iter().filter(|(_, (required, _))| *required) {
        assert!(given.contains(name), "{interface} needs {name}");
    }
}

#[test]
fn every_resource_argument_and_reference_is_in_the_providers_schema() {
    let (text, mut declared) = (terraform(), BTreeMap::new());
    for block in hcl::parse(&text).unwrap().blocks().filter(|block| matches!(block.identifier(), "resource" | "data")) {
        let (kind, data) = (block.labels()[0].as_str(), block.identifier() == "data");
        let name = if data { format!("data_{kind}") } else { kind.trim_start_matches("google_").to_owned() };
        let declarations = read(&format!(".tools/provider/{}/index.d.ts", name.replace('_', "-")));
        check_body(block.body(), &declarations, &format!("{}Config", camel(&name)));
        declared.insert(format!("{kind}.{}", block.labels()[1].as_str()), declarations);
    }
    assert!(declared.len() > 15);
    for reference in Regex::new(r"\b(google_\w+\.\w+)(?:\[[^\]]*\])?(?:\.(\w+))?").unwrap().captures_iter(&text) {
        let declarations = declared.get(&reference[1]).unwrap_or_else(|| panic!("{} is not declared", &reference[1]));
        if let Some(attribute) = reference.get(2) {
            assert!(
                declarations.to_lowercase().contains(&format!("get {}()", attribute.as_str().replace('_', ""))),
                "{}",
                &reference[0]
            );
        }
    }
    assert_eq!(found(r"\bvar\.(\w+)", &text), found(r#"variable "(\w+)""#, &text));
    assert!(found(r"\blocal\.(\w+)", &text).is_subset(&found(r"(?m)^  (\w+) +=", &text)));
    assert!(
        found(r#"(?m)^(\w+) += [\"$\[]"#, &read("deploy/deploy.sh")).is_subset(&found(r#"variable "(\w+)""#, &text))
    );
}

#[tokio::test]
async fn topics_variables_images_and_indexes_are_those_of_the_binaries() {
    let (text, site, compose) = (terraform(), Site::new().await, read("deploy/compose.yaml"));
    for (service, topic) in SERVICES.into_iter().zip([Topic::Files, Topic::Trigger, Topic::Push]) {
        assert_eq!(found(&format!(r#"{service} = \{{\s+topic += "(\w+)""#), &text), [topic.to_string()].into());
        assert!(read("deploy/Dockerfile").contains(&format!("AS {service}\nCOPY --from=build /out/cuttle-{service} ")));
        assert!(
            read("deploy/cloudbuild.yaml").contains(&format!("/cuttle-{service}:"))
                && compose.contains(&format!("target: {service}}}"))
        );
        let help = Process::start(site.command(binary(&format!("cuttle-{service}"))).arg("--help"))
            .wait()
            .await
            .exits(0)
            .stdout;
        let mut used = found(r"(CUTTLE_\w+)", &format!("{text}{compose}"));
        // These are variables only, and no options.
        used.remove("CUTTLE_MEMORY_MB");
        used.remove("CUTTLE_BACKFILL_ROUTE");
        assert!(used.is_subset(&found(r"(CUTTLE_\w+)=", &help)), "{used:?}");
    }
    assert!(
        text.contains(r#""${var.namespace}-${each.value.topic}""#)
            && text.contains(r#""${var.project}-${var.namespace}""#)
    );
    let unindexed =
        found(r#""\w+\.(\w+)","#, text.split(" unindexed_fields = [").nth(1).unwrap().split(']').next().unwrap());
    assert!(Index::ALL.iter().all(|index| !unindexed.contains(index.field())), "a queried field has no index");
}

#[tokio::test]
async fn the_routes_that_terraform_calls_are_served() {
    let (site, _cloud) = crate::cloud::cloud_site(serde_json::json!({})).await;
    let (deployment, text) = (Deployment::start(&site, 1).await, terraform());
    for path in found(r#"\.uri\}(/\w*)""#, &text) {
        assert_eq!(http().post(deployment.url(1) + &path).send().await.unwrap().status(), 204, "{path}");
    }
    for (service, path) in (0..3).zip(found(r#"path = "(/\w+)""#, &text).iter().cycle()) {
        assert_eq!(http().get(deployment.url(service) + path).send().await.unwrap().status(), 200, "{path}");
    }
    assert_eq!(deployment.logs().matches("is listening on 127.0.0.1:").count(), 3);
}

#[test]
fn every_variable_is_either_set_by_the_script_or_remembered() {
    let mut kept = found(r"(?m)^    (\w+) += var\.", &read("deploy/terraform/outputs.tf"));
    kept.extend(found(r"(?m)^(\w+) += ", &read("deploy/deploy.sh")));
    assert_eq!(kept, found(r#"variable "(\w+)""#, &terraform()));
}

#[test]
fn a_config_may_use_just_the_variables_that_every_service_gets() {
    let names = |path: &str| found(r"(CUTTLE_\w+)", &read(path));
    assert_eq!(names("cli/src/deployment/needs.rs"), names("deploy/terraform/main.tf"));
}

#[test]
fn no_old_version_or_soft_deleted_copy_outlives_what_the_sweep_deletes() {
    let storage = read("deploy/terraform/storage.tf");
    let folders = found(r#""(\w+)/""#, &found(r"matches_prefix = (.*)", &storage).pop_first().unwrap());
    assert_eq!(folders, cuttle_shared::OWN_FOLDERS.map(str::to_owned).into());
    assert_eq!(found(r"retention_duration_seconds = (\w+)", &storage), ["0".to_owned()].into());
}
