//! The commands of `terraform` that a deployment uses, for those resources that hold data or show a setting.
//! Like the real one, it applies any plan that it is given, also one that deletes the bucket.

use std::collections::BTreeMap;
use std::path::Path;

use serde_json::{Value, json};

use super::variables::{Variables, attribute, read};
use super::{Call, Project, Reply, World, require};

/// A change to one of these replaces the resource.
const FIXED_ATTRIBUTES: [&str; 4] = ["name", "location", "location_id", "database"];

pub(super) fn run(world: &mut World, call: &Call) -> Reply {
    let words = call.words();
    if words == ["version"] {
        return Ok("Terraform v1.11.4\non linux_amd64\n".into());
    }
    let folder = Path::new(words[0].trim_start_matches("-chdir="));
    let project = &world.project;
    let backend = folder.join(".terraform");
    match words[1..] {
        ["console"] => return Ok(format!("{}\n", Variables::of(folder, call)?.evaluate_text(&call.input))),
        ["init", ..] => {
            let bucket = call.option("-backend-config").trim_start_matches("bucket=");
            require(project.buckets.contains_key(bucket) && folder.join("backend.tf").exists(), "no backend")?;
            std::fs::write(backend, bucket).unwrap();
            return Ok(String::new());
        }
        _ => require(backend.exists(), "run terraform init")?,
    };
    match words[1..] {
        ["state", "list"] => Ok(project.resources.keys().map(|address| format!("{address}\n")).collect()),
        ["state", "pull"] => Ok(project.state().to_string()),
        ["output", "-raw", name] => Ok(project.outputs.get(name).ok_or("no such output")?.as_str().unwrap().into()),
        ["plan", .., "-out", file] => {
            let plan = project.plan(folder, &Variables::of(folder, call)?);
            std::fs::write(file, plan.to_string()).unwrap();
            let changes = plan["resource_changes"].as_array().unwrap().iter();
            Ok(changes.map(|change| format!("{} {}\n", change["change"]["actions"], change["address"])).collect())
        }
        ["show", "-json", file] => Ok(std::fs::read_to_string(file).unwrap()),
        ["apply", .., "-auto-approve"] => world.apply(&world.project.plan(folder, &Variables::of(folder, call)?)),
        ["apply", .., file] => world.apply(&std::fs::read_to_string(file).unwrap().parse().unwrap()),
        _ => Err(format!("the stand-in does not know {words:?}")),
    }
}

/// The expression of an attribute in the block of a file whose last label is `name`.
fn evaluate_in(file: &Path, name: &str, key: &str, variables: &Variables) -> Option<Value> {
    let body = read(file);
    let block = body.blocks().find(|block| block.labels().last().is_some_and(|label| label.as_str() == name))?;
    Some(variables.evaluate(attribute(block.body(), key)?))
}

fn environment(var: &Value) -> Vec<(&'static str, String)> {
    let text = |name: &str| var[name].as_str().map_or_else(|| var[name].to_string(), str::to_owned);
    let bucket =
        if var["bucket"].is_null() { format!("{}-{}", text("project"), text("namespace")) } else { text("bucket") };
    vec![
        ("CUTTLE_BUCKET", bucket),
        ("CUTTLE_DATABASE", text("database")),
        ("CUTTLE_NAMESPACE", text("namespace")),
        ("CUTTLE_OUTBOUND", text("outbound")),
        ("CUTTLE_PROJECT", text("project")),
        ("CUTTLE_RETENTION_DAYS", text("retention_days")),
    ]
}

/// In the order in which they are made.
fn wanted_resources(folder: &Path, variables: &Variables) -> Vec<(String, Value)> {
    let var = &variables.0;
    let environment = environment(var);
    let region = var["region"].as_str().unwrap();
    let mut services = vec!["api-requester", "initiator", "transporter"];
    if var["extractor"] == true {
        services.push("extractor");
    }
    let mut wanted = Vec::new();
    let mut add = |address: String, attributes: Value| wanted.push((address, attributes));
    for service in &services {
        add(format!("google_service_account.service[{service:?}]"), json!({}));
    }
    add("google_storage_bucket.files".into(), json!({"name": environment[0].1, "location": region.to_uppercase()}));
    if var["create_database"] == true {
        add("google_firestore_database.ledger[0]".into(), json!({"name": var["database"], "location_id": region}));
    }
    add(r#"google_firestore_field.expiry["File"]"#.into(), json!({"database": var["database"]}));
    add("google_service_account_iam_member.pubsub_signs".into(), json!({}));
    let iam = read(&folder.join("iam.tf"));
    for grant in
        iam.blocks().filter(|block| block.labels().first().is_some_and(|kind| kind.as_str().contains("secret")))
    {
        let name = grant.labels()[1].as_str();
        if name == "extractor" && var["extractor"] != true {
            continue;
        }
        for secret in variables.evaluate(attribute(grant.body(), "for_each").unwrap()).as_array().unwrap() {
            // The key of a renewed one has its service in front.
            let id = secret.as_str().unwrap().rsplit('/').next();
            add(format!("google_secret_manager_secret_iam_member.{name}[{secret}]"), json!({"secret_id": id}));
        }
    }
    for email in var["alert_emails"].as_array().unwrap() {
        add(format!("google_monitoring_notification_channel.email[{email}]"), json!({}));
    }
    for service in services {
        let env: Value = environment.iter().map(|(name, value)| json!({"name": name, "value": value})).collect();
        let image =
            variables.evaluate_text(&format!(r#""${{var.image_repository}}/cuttle-{service}:${{var.image_tag}}""#));
        let scaling = json!([{"max_instance_count": var["max_instances"]}]);
        let attributes = json!({
            "location": region,
            "invoker_iam_disabled": service == "extractor" && var["drive_push"] == true,
            "template": [{"scaling": scaling, "containers": [{"image": image, "env": env}]}],
        });
        add(format!("google_cloud_run_v2_service.service[{service:?}]"), attributes);
    }
    if let Some(content) = evaluate_in(&folder.join("storage.tf"), "deployment", "content", variables) {
        add("google_storage_bucket_object.deployment".into(), json!({"content": content}));
    }
    wanted
}

impl Project {
    /// As in a state file of version 4.
    fn state(&self) -> Value {
        let mut instances = BTreeMap::<&str, Vec<Value>>::new();
        for (address, attributes) in &self.resources {
            let (resource, key) = address.trim_end_matches(']').split_once('[').unwrap_or((address, "null"));
            let key: Value = key.parse().unwrap();
            instances.entry(resource).or_default().push(json!({"index_key": key, "attributes": attributes}));
        }
        let resource = |(address, instances): (&str, Vec<Value>)| {
            let (kind, name) = address.split_once('.').unwrap();
            json!({"mode": "managed", "type": kind, "name": name, "instances": instances})
        };
        let resources: Value = instances.into_iter().map(resource).collect();
        let outputs: Value = self.outputs.iter().map(|(name, value)| (name, json!({"value": value}))).collect();
        json!({"version": 4, "outputs": outputs, "resources": resources})
    }

    fn plan(&self, folder: &Path, variables: &Variables) -> Value {
        let mut wanted = wanted_resources(folder, variables);
        let unwanted = self.resources.keys().filter(|address| wanted.iter().all(|(other, _)| other != *address));
        wanted.extend(unwanted.map(|address| (address.clone(), Value::Null)).collect::<Vec<_>>());
        let change = |(address, after): (String, Value)| {
            let before = self.resources.get(&address);
            let actions = match before {
                None => json!(["create"]),
                Some(_) if after.is_null() => json!(["delete"]),
                Some(before) if *before == after => json!(["no-op"]),
                Some(before) if FIXED_ATTRIBUTES.iter().any(|name| before[name] != after[name]) => {
                    json!(["delete", "create"])
                }
                Some(_) => json!(["update"]),
            };
            let change = json!({"actions": actions, "before": before, "after": after});
            json!({"address": address, "type": address.split('.').next(), "change": change})
        };
        let changes: Value = wanted.into_iter().map(change).collect();
        let settings = evaluate_in(&folder.join("outputs.tf"), "settings", "value", variables);
        json!({"resource_changes": changes, "var": variables.0, "settings": settings, "state": self.state()})
    }

    /// Whether Google would take the resource.
    fn create(&mut self, kind: &str, attributes: &Value) -> Reply {
        let text = |name: &str| attributes[name].as_str().unwrap();
        match kind {
            "google_storage_bucket" => self.create_bucket(text("name"), text("location")),
            "google_firestore_database" => {
                require(!self.databases.contains_key(text("name")), "the database exists")?;
                self.databases.insert(text("name").into(), "FIRESTORE_NATIVE".into());
                Ok(String::new())
            }
            "google_firestore_field" => require(self.databases.contains_key(text("database")), "no such database"),
            "google_service_account_iam_member" => require(self.has_pubsub_agent, "Pub/Sub's account does not exist"),
            "google_secret_manager_secret_iam_member" => require(self.secrets.contains(text("secret_id")), "no secret"),
            _ => Ok(String::new()),
        }
    }
}

impl World {
    fn apply(&mut self, plan: &Value) -> Reply {
        let project = &mut self.project;
        require(plan["state"] == project.state(), "the saved plan is stale")?;
        // It needs no resource, so even a failed apply stores it.
        if !plan["settings"].is_null() {
            project.outputs.insert("settings".into(), plan["settings"].clone());
        }
        let changes = plan["resource_changes"].as_array().unwrap().iter();
        for (made, change) in changes.filter(|change| change["change"]["actions"] != json!(["no-op"])).enumerate() {
            require(self.changes_an_apply != Some(made), "the apply was cut short")?;
            let kind = change["type"].as_str().unwrap();
            let address = change["address"].as_str().unwrap();
            let change = &change["change"];
            let does = |action: &str| change["actions"].as_array().unwrap().contains(&json!(action));
            if let Some(image) = change["after"]["template"][0]["containers"][0]["image"].as_str() {
                require(project.images.contains(image), "there is no such image")?;
            }
            if does("delete") {
                project.resources.remove(address);
                if kind == "google_storage_bucket" {
                    project.buckets.remove(change["before"]["name"].as_str().unwrap());
                }
            }
            if does("create") {
                project.create(kind, &change["after"])?;
            }
            if !change["after"].is_null() {
                project.resources.insert(address.to_owned(), change["after"].clone());
            }
        }
        let environment = environment(&plan["var"]);
        let assignments: Vec<_> = environment.iter().map(|(name, value)| format!("{name}='{value}'")).collect();
        let folder = format!("gs://{}/{}", environment[0].1, environment[3].1);
        project.outputs.insert("environment".into(), assignments.join(" ").into());
        project.outputs.insert("drop_files_in".into(), folder.into());
        project.outputs.insert("grant_access_to".into(), "cuttle-api-requester".into());
        Ok("Apply complete!\n".into())
    }
}
