//! `config_api.json`: validating it, storing it, and making an entry ready at sending.

mod destination;
mod entry;
pub(crate) mod redact;
pub(crate) mod resolve;
pub(crate) mod schema;
mod settings;
pub(crate) mod template;
mod walk;

use std::path::Path;

use cuttle_shared::model::{ApiConfig, File, Profile, Setting};
use cuttle_shared::ports::Topic;
use cuttle_shared::{Chain, Error, Hint, QueueId, Result, control, nearest};
use serde_json::Value;

pub(crate) use entry::{Entry, locate};
pub use settings::json_schema;
pub(crate) use walk::{Values, walk};

use crate::auth::Keyring;
use crate::input::Input;
use crate::target::{Setup, Spec, Trouble};
use crate::targets;

/// A config file that has been checked. An unusable entry is kept, with its error, beside the usable ones.
#[derive(Debug, Default)]
pub struct ConfigFile {
    pub entries: Vec<ApiConfig>,
    /// `routes`, `alerts`, `sources` and `after`, with their usable entries.
    pub settings: Vec<Setting>,
    pub errors: Vec<String>,
    pub warnings: Vec<String>,
    /// The paths of secrets that are written out rather than referred to.
    pub plain_secrets: Vec<String>,
    root: Value,
    folder: Option<String>,
}

const OWN_KEYS: [&str; 5] = ["$schema", "routes", "alerts", "sources", "after"];

/// JSON with comments and trailing commas, and no other liberties.
fn parse_json(text: &str) -> Result<Value, String> {
    let options = jsonc_parser::ParseOptions {
        allow_comments: true,
        allow_trailing_commas: true,
        allow_loose_object_property_names: false,
        allow_missing_commas: false,
        allow_single_quoted_strings: false,
        allow_hexadecimal_numbers: false,
        allow_unary_plus_numbers: false,
        ..Default::default()
    };
    serde_json::from_str(text).or_else(|_| {
        let place = |error: jsonc_parser::errors::ParseError| {
            format!(
                "is not valid JSON at line {}, column {}: {}",
                error.line_display(),
                error.column_display(),
                error.kind()
            )
        };
        jsonc_parser::parse_to_serde_value(text, &options).map_err(place)
    })
}

impl ConfigFile {
    /// Fails only if the file cannot be read as a JSON object at all.
    pub fn read(path: &Path) -> Result<Self> {
        let bytes =
            std::fs::read(path).map_err(|error| Error::io(format!("read the config {}", path.display()), &error))?;
        let folder = std::path::absolute(path).ok().and_then(|path| Some(path.parent()?.to_str()?.to_owned()));
        Self::parse(&bytes, folder.as_deref())
            .map_err(|why| Error::Invalid(format!("the config {} {why}", path.display())))
    }

    pub fn parse(bytes: &[u8], folder: Option<&str>) -> Result<Self, String> {
        let root = parse_json(&cuttle_shared::text::decode(bytes))?;
        let apis = root.as_object().ok_or(r#"must be an object, as in {"CM": {"sales": {…}}}"#)?;
        let mut config = Self { root: root.clone(), folder: folder.map(str::to_owned), ..Self::default() };
        for (api, entries) in apis.iter().filter(|(key, _)| !OWN_KEYS.contains(&key.as_str())) {
            let near = nearest(api, targets::ALL.iter().map(|spec| spec.code).chain(OWN_KEYS));
            match (entries.as_object(), targets::find(api), near) {
                (Some(entries), Some(_), _) => {
                    entries.iter().for_each(|(name, raw)| config.add(api, name, raw, folder))
                }
                (None, Some(_), _) => config.errors.push(format!("{api} must be an object of named entries")),
                (Some(entries), None, _) if !api.contains(char::is_lowercase) && !entries.is_empty() => {
                    entries.iter().for_each(|(name, raw)| config.add(api, name, raw, folder));
                }
                (_, None, Some(near)) => config.errors.push(format!("{api} is not a known key: did you mean {near}?")),
                (_, None, None) => config.warnings.push(format!("{api} is not a known key, and is ignored")),
            }
        }
        config.reconcile_lanes();
        config.add_settings(&root);
        Ok(config)
    }

    fn add(&mut self, api: &str, name: &str, raw: &Value, folder: Option<&str>) {
        let Some(id) = QueueId::new(api, name) else {
            return self.errors.push(format!("{api}.{name}: a name must be up to 90 letters, digits, _ and -"));
        };
        let (errors, profile) = match targets::find(api) {
            None => (vec![format!("{id}: {}", targets::unknown(api))], None),
            Some(spec) => {
                let entry = Entry::read(&id, spec, raw, &Values::default(), folder);
                let (mut errors, file, mut profile) = (entry.findings.errors.clone(), File::default(), None);
                if errors.is_empty() {
                    let mut setup = Setup::new(&entry, &file);
                    let built = entry.build(&mut setup).and_then(|_| Input::new(&entry, setup.fields.clone()));
                    profile = built.map_err(|error| errors.push(error)).ok().map(|input| Profile {
                        intake: setup.intake,
                        reading: input.reading(),
                        destination: destination(&id, spec, raw, folder),
                        ..entry.profile()
                    });
                    self.warnings.extend(setup.notes);
                }
                self.warnings.extend_from_slice(&entry.findings.warnings);
                self.plain_secrets.extend_from_slice(&entry.findings.plain_secrets);
                (errors, profile)
            }
        };
        let error = profile.is_none().then(|| errors.join("; "));
        self.entries.push(ApiConfig { id, entry: raw.to_string(), folder: folder.map(str::to_owned), profile, error });
        self.errors.extend(errors);
    }

    /// Entries of one lane must agree on its slots. If they chose to share it, or divide it, they agree on its rate too.
    fn reconcile_lanes(&mut self) {
        let profiles: Vec<_> = self.entries.iter().filter_map(|entry| entry.profile.clone()).collect();
        for profile in self.entries.iter_mut().filter_map(|entry| entry.profile.as_mut()) {
            let lane: Vec<_> = profiles.iter().filter(|other| other.lane == profile.lane).collect();
            profile.max_instances = lane.iter().map(|other| other.max_instances).max().unwrap_or(1);
            if profile.lane.starts_with("group.") || profile.max_instances > 1 {
                profile.lane_qps = lane.iter().filter_map(|other| other.qps.stated).reduce(f64::min);
            }
        }
    }

    /// Makes the ledger's config equal to this one. A changed entry is tried at once, whatever held its queue.
    pub async fn store(&self, chain: &Chain) -> Result<()> {
        for topic in [Topic::Files, Topic::Trigger, Topic::Push, Topic::Stack(QueueId::dry_run())] {
            chain.bus.create(&topic).await?;
        }
        let stored: Vec<ApiConfig> = chain.store.all("").await?;
        let mut changed = false;
        for entry in &self.entries {
            chain.bus.create(&Topic::Stack(entry.id.clone())).await?;
            if !stored.contains(entry) {
                let old = stored.iter().find(|old| old.id == entry.id).and_then(|old| old.profile.as_ref());
                if let Some((old, new)) = old.zip(entry.profile.as_ref()).filter(|(old, new)| old.lane != new.lane) {
                    control::change_lanes(chain, &old.lane, &new.lane).await?;
                }
                chain.store.replace(&entry.id, Some(entry)).await?;
                control::end_hold(chain, &entry.id).await?;
                changed = true;
            }
        }
        for old in stored.iter().filter(|old| !self.entries.iter().any(|entry| entry.id == old.id)) {
            chain.store.replace::<ApiConfig>(&old.id, None).await?;
        }
        for id in &OWN_KEYS[1..] {
            let setting = self.settings.iter().find(|setting| setting.id == *id);
            if chain.store.get::<Setting>(id).await?.as_ref() != setting {
                chain.store.replace(id, setting).await?;
            }
        }
        if changed && !stored.is_empty() {
            chain.hint(Topic::Trigger, [Hint::Tick]).await;
        }
        Ok(())
    }
}

/// A trial often differs from the real thing only in a variable, so those are filled in. `None` if the destination
/// depends on one that this process lacks: a guess would make it look like another, and send files twice.
fn destination(id: &QueueId, spec: &'static Spec, raw: &Value, folder: Option<&str>) -> Option<String> {
    let [first, others @ ..] = ["1", "2", "http://one.invalid", "http://two.invalid"].map(|stand_in| {
        let values = Values { references: resolve::local_references(raw, folder, stand_in), appended: None };
        Entry::read(id, spec, raw, &values, folder).destination()
    });
    others.iter().all(|other| *other == first).then_some(first)
}

/// A stored entry with its references resolved and the file's values filled in, and the trouble with each reference
/// that could not be.
pub(crate) async fn at_sending(
    id: &QueueId,
    config: Option<&ApiConfig>,
    file: &File,
    keyring: &Keyring,
) -> Result<(Entry, Vec<Trouble>), String> {
    let or_else = if file.is_finished() { " to get the last verdicts" } else { ", or cancel the file" };
    let config = config.ok_or_else(|| format!("the config no longer has the entry {id}: put it back{or_else}"))?;
    if let Some(error) = &config.error {
        return Err(format!("the config entry is unusable: {error}"));
    }
    let spec = targets::find(id.api()).ok_or_else(|| targets::unknown(id.api()))?;
    let raw = serde_json::from_str(&config.entry)
        .map_err(|_| format!("the stored entry {id} is damaged: store the config again"))?;
    let (references, unresolved) = resolve::references(&raw, config.folder.as_deref(), keyring).await;
    let values = Values { references, appended: Some(file.attributes.appended.clone()) };
    Ok((Entry::read(id, spec, &raw, &values, config.folder.as_deref()), unresolved))
}
