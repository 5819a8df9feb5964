//! `init`: new entries for the config, with sample files or fitted to a file. It overwrites no entry and no sample.

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use cuttle_api_requester::{TargetInfo, target_info};
use cuttle_shared::QueueId;
use serde_json::{Value, json};

use crate::args::{DEFAULT_CONFIG, Global, Init};
use crate::config_text::ConfigText;
use crate::fitting::fit::{Fit, fit};
use crate::output::{note, say};

struct Added<'a> {
    id: QueueId,
    target: &'a TargetInfo,
    fit: Fit,
}

pub(super) async fn init(global: &Global, args: Init) -> Result<()> {
    if let Some(path) = &args.from {
        super::send::require_file(path)?;
    }
    let targets = target_info();
    let shown = global.config.display();
    let mut config = ConfigText::open(&global.config)?;
    let mut added = Vec::new();
    for target in chosen(&targets, &args.apis)? {
        let id = QueueId::new(target.code, &args.name).context("--name must be up to 90 letters, digits, _ and -")?;
        if config.has(&id) {
            note(format!("{id} exists already in {shown}, and is left as it is."));
            continue;
        }
        let mut entry = example_entry(target, args.sandbox.as_deref())?;
        let fit = match &args.from {
            Some(path) => fit(global, path, &id, target, &mut entry).await?,
            None => Fit::default(),
        };
        config.add(&id, &entry, &fit.questions)?;
        added.push(Added { id, target, fit });
    }
    ensure!(!added.is_empty(), "nothing was added: choose another name with --name");
    config.save()?;
    let ids: Vec<_> = added.iter().map(|added| added.id.to_string()).collect();
    say(format!("Wrote {shown}, with the new {} {}", if ids.len() == 1 { "entry" } else { "entries" }, ids.join(", ")));

    for warning in added.iter().filter_map(|added| closed_to_newcomers(added.target.code)) {
        note(warning);
    }

    let mut files = Vec::new();
    for Added { id, target, fit } in &added {
        match &args.from {
            Some(path) => {
                tell(id, fit);
                files.push(format!("{} --to {id}", quoted(path)));
            }
            None => {
                let sample = write_sample(global, id, target)?;
                if files.is_empty() {
                    files.push(quoted(&sample));
                }
            }
        }
    }
    say_next_steps(global, args.sandbox.is_some(), &files);
    Ok(())
}

/// For a target that someone who begins today cannot use.
fn closed_to_newcomers(code: &str) -> Option<String> {
    let (fact, instead) = match code {
        "ACLC" => ("closed uploads of click conversions to new callers", "DM_EVENTS"),
        "ACM" | "AOUD" => ("closed Customer Match in the Google Ads API to new callers", "DM_AUDIENCE"),
        "MP" | "GA" => ("retired Universal Analytics", "MP_GA4"),
        _ => return None,
    };
    Some(format!("warning: Google has {fact}. Unless {code} works for you already, use `cuttle init {instead}`."))
}

/// Each target once, in the order of the codes.
fn chosen<'a>(targets: &'a [TargetInfo], codes: &[String]) -> Result<Vec<&'a TargetInfo>> {
    let mut chosen: Vec<&TargetInfo> = Vec::new();
    for code in codes {
        super::apis::refuse_if_not_built(code)?;
        let Some(target) = targets.iter().find(|target| target.code.eq_ignore_ascii_case(code)) else {
            bail!("there is no API {code}: `cuttle apis` lists them");
        };
        if !chosen.iter().any(|earlier| earlier.code == target.code) {
            chosen.push(target);
        }
    }
    Ok(chosen)
}

fn example_entry(target: &TargetInfo, sandbox: Option<&str>) -> Result<Value> {
    let mut entry: Value = serde_json::from_str(target.example_entry)?;
    if let Some(url) = sandbox {
        aim_at_sandbox(&mut entry, target, url)?;
    }
    if target.has_personal_fields {
        entry["input"]["identifiers"] = true.into();
    }
    if target.takes_conversions() {
        entry["once"] = true.into();
    }
    Ok(entry)
}

fn tell(id: &QueueId, fit: &Fit) {
    if !fit.remarks.is_empty() {
        say(format!("\n{id}:"));
    }
    for remark in &fit.remarks {
        say(format!("- {remark}"));
    }
    if !fit.questions.is_empty() {
        say(format!("\nLeft for you to decide in {id}, where it also stands as comments:"));
    }
    for question in &fit.questions {
        say(format!("- {}", question.replace('\n', "\n  ")));
    }
}

/// `files` are the arguments that name each file and its entry.
fn say_next_steps(global: &Global, is_for_sandbox: bool, files: &[String]) {
    let before =
        if is_for_sandbox { "Start `cuttle sandbox`" } else { "Put your own ids and credentials in the config" };
    say(format!("\n{before}, then:"));
    let is_default = global.config == Path::new(DEFAULT_CONFIG);
    let config = if is_default { String::new() } else { format!(" --config {}", quoted(&global.config)) };
    for file in files {
        say(format!("  cuttle check {file}{config}\n  cuttle send {file}{config}"));
    }
}

/// For a POSIX shell.
fn quoted(path: &Path) -> String {
    format!("'{}'", path.display().to_string().replace('\'', r"'\''"))
}

fn write_sample(global: &Global, id: &QueueId, target: &TargetInfo) -> Result<PathBuf> {
    let extension = if target.example_file.starts_with('{') { "jsonl" } else { "csv" };
    let path =
        global.config.with_file_name(format!("API{{{}}}_config{{{}}}_sample.{extension}", id.api(), id.config()));
    if !path.exists() {
        create(&path, target.example_file)?;
    }
    Ok(path)
}

fn create(path: &Path, content: &str) -> Result<()> {
    let written = std::fs::File::create_new(path).and_then(|mut file| file.write_all(content.as_bytes()));
    written.with_context(|| format!("cannot write {}", path.display()))?;
    say(format!("Wrote {}", path.display()));
    Ok(())
}

fn aim_at_sandbox(entry: &mut Value, target: &TargetInfo, url: &str) -> Result<()> {
    if target.code == "SFTP" {
        bail!("the sandbox has no SFTP server: leave out SFTP or --sandbox");
    }
    fill_references(entry);
    if target.sandbox {
        entry["endpoint"] = url.into();
    }
    if target.scope.is_some() || entry["auth"].is_object() {
        entry["auth"] = json!({"accessToken": cuttle_sandbox::TOKEN});
    }
    Ok(())
}

fn fill_references(value: &mut Value) {
    match value {
        Value::String(text) => {
            if let Some((before, _)) = text.split_once("${env:") {
                *text = format!("{before}{}", cuttle_sandbox::TOKEN);
            }
        }
        Value::Object(members) => {
            for member in members.values_mut() {
                fill_references(member);
            }
        }
        _ => {}
    }
}
