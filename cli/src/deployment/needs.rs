//! What a config needs from where it runs: secrets, which Cloud Run can be given, and variables and files, which it cannot.

use std::collections::BTreeSet;
use std::fmt;
use std::path::{Path, PathBuf};

use cuttle_api_requester::{ConfigFile, references_in, target_info};
use cuttle_shared::model::ApiConfig;
use serde_json::Value;

use crate::output::shell_word;

/// Those that `deploy/terraform/main.tf` gives every service.
const DEPLOYED_VARIABLES: [&str; 6] = [
    "CUTTLE_PROJECT",
    "CUTTLE_NAMESPACE",
    "CUTTLE_BUCKET",
    "CUTTLE_DATABASE",
    "CUTTLE_OUTBOUND",
    "CUTTLE_RETENTION_DAYS",
];

/// Who resolves a part of the config.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Service {
    ApiRequester,
    Extractor,
}

impl fmt::Display for Service {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::ApiRequester => "api-requester",
            Self::Extractor => "extractor",
        })
    }
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Secret {
    pub service: Service,
    /// Its id or its number.
    pub project: String,
    pub name: String,
    pub version: String,
    /// Whether it is a refresh token, which the service replaces with the next.
    pub is_renewed: bool,
}

/// Something of this machine that the config names. It never quotes the text around a reference, which may be secret.
pub(crate) struct LocalNeed {
    path: String,
    /// As in "the variable TOKEN".
    what: String,
    /// What to write instead, and how to make that work.
    remedy: String,
}

impl LocalNeed {
    pub(crate) fn summary(&self) -> String {
        format!("{} needs {}", self.path, self.what)
    }
}

impl fmt::Display for LocalNeed {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}, which Cloud Run does not have. {}", self.summary(), self.remedy)
    }
}

pub(crate) struct Needs {
    pub secrets: BTreeSet<Secret>,
    pub local: Vec<LocalNeed>,
    project: String,
    /// Where the config's relative paths start.
    folder: PathBuf,
}

/// One entry, source, alert or call of the config.
#[derive(Clone, Copy)]
struct Owner {
    service: Service,
    /// Only then is `secretName` read.
    is_googles: bool,
    keeps_refresh_token: bool,
}

impl Owner {
    fn plain(service: Service) -> Self {
        Self { service, is_googles: false, keeps_refresh_token: false }
    }
}

impl Needs {
    pub(crate) fn of_entries(entries: &[ApiConfig], project: &str) -> Self {
        let mut needs = Self::none(project, None);
        needs.search_entries(entries);
        needs
    }

    /// Without an extractor, sources are pulled by command, on a machine that has its variables and files.
    pub(crate) fn of(config: &ConfigFile, project: &str, has_extractor: bool) -> Self {
        let mut needs = Self::none(project, config.folder());
        needs.search_entries(&config.entries);
        for section in ["alerts", "suppress"] {
            let owner = Owner::plain(Service::ApiRequester);
            needs.search(owner, section, &config.root()[section]);
        }
        if has_extractor {
            let google_kinds = cuttle_extractor::google_scopes();
            for (name, source) in config.root()["sources"].as_object().into_iter().flatten() {
                let kind = source["kind"].as_str().unwrap_or_default();
                let is_googles = google_kinds.iter().any(|(known, _)| known.eq_ignore_ascii_case(kind));
                needs.search(
                    Owner { is_googles, ..Owner::plain(Service::Extractor) },
                    &format!("sources.{name}"),
                    source,
                );
            }
            needs.search(Owner::plain(Service::Extractor), "after", &config.root()["after"]);
        }
        needs
    }

    fn none(project: &str, folder: Option<&str>) -> Self {
        let folder = folder.unwrap_or_default().into();
        Self { secrets: BTreeSet::new(), local: Vec::new(), project: project.to_owned(), folder }
    }

    fn search_entries(&mut self, entries: &[ApiConfig]) {
        let targets = target_info();
        for entry in entries {
            let target = targets.iter().find(|target| target.code == entry.id.api());
            let owner = Owner {
                service: Service::ApiRequester,
                is_googles: target.is_some_and(|target| target.scope.is_some()),
                keeps_refresh_token: target.is_some_and(|target| target.keeps_refresh_token),
            };
            self.search(owner, &entry.id, &serde_json::from_str(&entry.entry).unwrap_or_default());
        }
    }

    fn search(&mut self, owner: Owner, path: &str, value: &Value) {
        match value {
            Value::String(text) => self.read_text(owner, path, text),
            Value::Array(items) => {
                for (at, item) in items.iter().enumerate() {
                    self.search(owner, &format!("{path}[{at}]"), item);
                }
            }
            Value::Object(members) => {
                let owner = match members.get("keepRefreshToken") {
                    Some(flag) => Owner { keeps_refresh_token: *flag == true || *flag == "true", ..owner },
                    None => owner,
                };
                for (key, member) in members {
                    self.search(owner, &format!("{path}.{key}"), member);
                }
            }
            _ => {}
        }
    }

    fn read_text(&mut self, owner: Owner, path: &str, text: &str) {
        if path.ends_with(".auth.keyFile") {
            return self.add_key_file(owner, path, text);
        }
        let references = references_in(text);
        if owner.is_googles && path.ends_with(".secretName") && references.is_empty() && !text.is_empty() {
            self.add_secret(owner, path, text);
        }
        for reference in references {
            let (what, secret, command) = match reference.split_once(':') {
                Some(("secret", name)) => {
                    self.add_secret(owner, path, name);
                    continue;
                }
                Some(("env", name)) if !DEPLOYED_VARIABLES.contains(&name) => {
                    let secret = secret_name(name);
                    let command = format!("printenv {} | {}", shell_word(name), self.creation(&secret, "-"));
                    (format!("the variable {name}"), secret, command)
                }
                Some(("file", file)) => {
                    let secret = secret_name_of_file(file);
                    let command = self.creation_from_file(&secret, file);
                    (format!("the file {file}"), secret, command)
                }
                _ => continue,
            };
            let key = path.rsplit('.').next().filter(|key| !key.ends_with(']'));
            let line = match key {
                Some(key) if text == format!("${{{reference}}}") => format!(r#""{key}": "${{secret:{secret}}}""#),
                _ => format!("${{secret:{secret}}} in place of ${{{reference}}}"),
            };
            let remedy = format!("Write\n    {line}\n  and store it with\n    {command}");
            self.local.push(LocalNeed { path: path.to_owned(), what, remedy });
        }
    }

    fn add_key_file(&mut self, owner: Owner, path: &str, file: &str) {
        let remedy = if owner.is_googles {
            let secret = secret_name_of_file(file);
            format!(
                "In place of `auth`, write\n    \"secretName\": \"{secret}\"\n  and store it with\n    {}\n  \
                 Or leave out both, and give the service's own account access",
                self.creation_from_file(&secret, file)
            )
        } else {
            "Only Google's APIs take a key from a secret. Use `auth.accessToken` or `auth.oauth`, with ${secret:NAME}"
                .to_owned()
        };
        self.local.push(LocalNeed { path: path.to_owned(), what: format!("the file {file}"), remedy });
    }

    fn add_secret(&mut self, owner: Owner, path: &str, reference: &str) {
        let (project, name, version) = match reference.split('/').collect::<Vec<_>>()[..] {
            ["projects", project, "secrets", name] => (project, name, "latest"),
            ["projects", project, "secrets", name, "versions", version] => (project, name, version),
            _ => (self.project.as_str(), reference, "latest"),
        };
        self.secrets.insert(Secret {
            service: owner.service,
            project: project.to_owned(),
            name: name.to_owned(),
            version: version.to_owned(),
            is_renewed: owner.keeps_refresh_token && path.ends_with(".auth.oauth.refreshToken") && version == "latest",
        });
    }

    fn creation(&self, secret: &str, data_file: &str) -> String {
        format!("gcloud secrets create {secret} --project {} --data-file={data_file}", self.project)
    }

    fn creation_from_file(&self, secret: &str, file: &str) -> String {
        self.creation(secret, &shell_word(&self.folder.join(file).to_string_lossy()))
    }
}

impl Secret {
    pub(crate) fn full_name(&self) -> String {
        format!("projects/{}/secrets/{}/versions/{}", self.project, self.name, self.version)
    }

    pub(crate) fn has_valid_name(&self) -> bool {
        let is_word = |part: &String| !part.is_empty() && *part == secret_name(part);
        [&self.project.replace(['.', ':'], "-"), &self.name, &self.version].into_iter().all(is_word)
    }
}

/// Secret Manager takes letters, digits, `_` and `-`.
fn secret_name(text: &str) -> String {
    text.replace(|c: char| !c.is_ascii_alphanumeric() && c != '_', "-")
}

fn secret_name_of_file(file: &str) -> String {
    secret_name(&Path::new(file).file_stem().unwrap_or_default().to_string_lossy())
}
